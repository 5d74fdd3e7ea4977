// The form that sends, schedules or releases a command.

import { ApiError, call } from "./api.js";
import { $, confirmed, put } from "./dom.js";
import { both, duration, moment, power, reactive } from "./format.js";

function report(text, failed) {
  $("result").textContent = text;
  $("result").classList.toggle("failed", failed);
}

function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(12));
  return `page-${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

// The moment in the form, or why a change of the clocks leaves it unclear.
function chosenStart() {
  const text = $("start").value;
  const start = new Date(text);
  const reading = (date) => new Date(date - date.getTimezoneOffset() * 60_000).toISOString().slice(0, 16);
  if (reading(start) !== text.slice(0, 16)) return "that time does not exist, because the clocks go forward";
  const again = [30, 60, 120].some((minutes) => reading(new Date(+start + minutes * 60_000)) === reading(start));
  return again ? "that time comes twice, because the clocks go back" : start;
}

function outcome(answer) {
  if (answer.blocks) {
    const text = `Scheduled for ${moment(answer.blocks[0].start_s)}`;
    return answer.journalled ? [`${text}.`, false] : [`${text}, but a restart would lose it.`, true];
  }
  const done = answer.command_kw == null ? "Released" : `Sent ${power(answer.command_kw)}`;
  if (answer.accepted) return [`${done}.`, false];
  return [`${done}, but no command node has confirmed it. The service keeps trying.`, true];
}

// Returns a function that takes the fleet's totals, or null while they are stale, and the caller.
export function createOrderForm(onSent) {
  let fleet = null;
  let mayCommand = false;
  let busy = false;
  let unanswered = null;

  function enable() {
    $("send").disabled = $("release").disabled = busy || !fleet || !mayCommand;
  }

  async function submit(path, body) {
    // A change that got no answer may have been applied, so its retry carries the same id.
    const text = JSON.stringify(body);
    const id = unanswered?.text === text ? unanswered.id : newId();
    unanswered = body.delta || body.blocks ? { text, id } : null;
    busy = true;
    enable();
    report("Sending…", false);
    try {
      report(...outcome(await call(path, { body: { ...body, request_id: id } })));
      unanswered = null;
    } catch (error) {
      if (error instanceof ApiError && error.status < 500) {
        unanswered = null;
        report(`Refused: ${error.message.replace("blocks.0: ", "")}`, true);
      } else if (error.status === 503) {
        report(`Not sent: ${error.message}`, true);
      } else {
        report("No answer: it may or may not have been sent. Sending it again counts once.", true);
      }
    }
    busy = false;
    enable();
    onSent();
  }

  function caution(kw, holdS) {
    if (fleet?.max_kw == null) return "";
    const beyond = (range) => kw > range.max_kw || kw < range.min_kw;
    if (beyond(fleet)) return ` Its range is ${power(fleet.min_kw)} to ${power(fleet.max_kw)}.`;
    const spent = fleet.curve.find((each) => each.duration_s <= holdS && beyond(each));
    return spent ? ` It cannot keep that up for ${duration(spent.duration_s)}.` : "";
  }

  async function book(kw, kvar, holdS, delta) {
    const start = chosenStart();
    if (delta) return report("A command for later cannot be a change.", true);
    if (!holdS) return report("Choose how long a command for later holds.", true);
    if (typeof start === "string") return report(`Refused: ${start}.`, true);
    const end = new Date(+start + holdS * 1000);
    if (await confirmed(`Schedule ${both(kw, kvar)} from ${moment(start / 1000)} for ${duration(holdS)}?`)) {
      await submit("schedule", { blocks: [{ start, end, power_kw: kw, reactive_kvar: kvar }] });
    }
  }

  $("order").addEventListener("submit", async (event) => {
    event.preventDefault();
    const kw = $("power").valueAsNumber * Number($("unit").value);
    const delta = $("order").elements.kind.value === "delta";
    const kvar = $("reactive").value === "" ? null : $("reactive").valueAsNumber;
    const holdS = Number($("hold").value) || null;
    if ($("start").value) return book(kw, kvar, holdS, delta);
    const target = delta ? fleet?.command_kw + kw : kw;
    const question = delta
      ? `Change the command by ${power(kw, { signed: true })}${kvar == null ? "" : `, with ${reactive(kvar)}`}?`
      : `Command the fleet to ${both(kw, kvar)}?`;
    if (await confirmed(question + caution(target, holdS))) {
      await submit("command", { power_kw: kw, reactive_kvar: kvar, delta, hold_s: holdS });
    }
  });
  $("release").addEventListener("click", async () => {
    if (await confirmed("End the command, and return every inverter to its own control?")) {
      await submit("release", {});
    }
  });

  enable();
  return (totals, caller) => {
    fleet = totals;
    mayCommand = Boolean(caller?.may_command);
    put("caller", caller?.name ? `${caller.name}${mayCommand ? "" : ", read-only"}` : "");
    if (fleet) {
      // A value that is out of sight must not be sent.
      $("reactive-field").hidden = !fleet.min_kvar && !fleet.max_kvar && $("reactive").value === "";
    }
    enable();
  };
}
