// The form that sends or releases a command.

import { ApiError, call } from "./api.js";
import { power } from "./format.js";

const $ = (id) => document.getElementById(id);

function confirmed(question) {
  const dialog = $("confirm");
  $("question").textContent = question;
  dialog.returnValue = "no";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true });
  });
}

function report(text, failed) {
  $("result").textContent = text;
  $("result").classList.toggle("failed", failed);
}

function newId() {
  const bytes = crypto.getRandomValues(new Uint8Array(12));
  return `page-${Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("")}`;
}

// Returns a function that takes the fleet's totals, or null while they are stale.
export function createOrderForm(onSent) {
  let fleet = null;
  let busy = false;
  let unanswered = null;

  function enable() {
    $("send").disabled = $("release").disabled = busy || !fleet;
  }

  async function submit(path, body) {
    // A change that got no answer may have been applied, so its retry carries the same id.
    const text = JSON.stringify(body);
    const id = unanswered?.text === text ? unanswered.id : newId();
    unanswered = body.delta ? { text, id } : null;
    busy = true;
    enable();
    report("Sending…", false);
    try {
      const receipt = await call(path, { body: { ...body, request_id: id } });
      unanswered = null;
      const done = receipt.command_kw == null ? "Released" : `Sent ${power(receipt.command_kw)}`;
      if (receipt.accepted) report(`${done}.`, false);
      else report(`${done}, but no command node has confirmed it. The service keeps trying.`, true);
    } catch (error) {
      if (error instanceof ApiError && error.status < 500) {
        unanswered = null;
        report(`Refused: ${error.message}`, true);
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

  $("order").addEventListener("submit", async (event) => {
    event.preventDefault();
    const kw = $("power").valueAsNumber * Number($("unit").value);
    const delta = $("order").elements.kind.value === "delta";
    const target = delta ? fleet?.command_kw + kw : kw;
    const outside = fleet?.max_kw != null && (target > fleet.max_kw || target < fleet.min_kw);
    const question = delta
      ? `Change the command by ${power(kw, { signed: true })}?`
      : `Command the fleet to ${power(kw)}?`;
    const caution = outside ? ` Its range is ${power(fleet.min_kw)} to ${power(fleet.max_kw)}.` : "";
    if (await confirmed(question + caution)) {
      await submit("command", { power_kw: kw, delta, hold_s: Number($("hold").value) || null });
    }
  });
  $("release").addEventListener("click", async () => {
    if (await confirmed("End the command, and return every inverter to its own control?")) {
      await submit("release", {});
    }
  });

  enable();
  return (totals) => {
    fleet = totals;
    enable();
  };
}
