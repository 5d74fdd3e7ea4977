// The list of blocks, each with a button that cancels it.

import { call } from "./api.js";
import { $, confirmed, make, put, row } from "./dom.js";
import { both, duration, moment } from "./format.js";

const MAX_ROWS = 12;

export const isOpen = (block) => block.state === "waiting" || block.state === "running";

// Returns a function that takes the blocks, and whether this token may cancel them.
export function createScheduleList(onChanged) {
  let drawn = "";

  async function cancel(block) {
    const what = `${both(block.power_kw, block.reactive_kvar)} from ${moment(block.start_s)}`;
    const then = block.state === "running" ? " It is running, so the fleet will be released." : "";
    if (!(await confirmed(`Cancel the block of ${what}?${then}`))) return;
    try {
      const plan = await call(`schedule/${block.id}`, { method: "DELETE" });
      put("plan-result", plan.journalled ? "" : "Cancelled, but not journalled: a restart would undo it.");
    } catch (error) {
      put("plan-result", `That may not have worked: ${error.message}`);
    }
    onChanged();
  }

  function line(block, mayCommand) {
    const action = make("td", "");
    if (mayCommand && isOpen(block)) {
      const button = action.appendChild(make("button", "Cancel", "small"));
      button.ariaLabel = `Cancel block ${block.id}`;
      button.addEventListener("click", () => cancel(block));
    }
    return row(
      make("td", moment(block.start_s)),
      make("td", duration(block.end_s - block.start_s), "wide"),
      make("td", both(block.power_kw, block.reactive_kvar)),
      make("td", block.note ? `${block.state}: ${block.note}` : block.state, block.state),
      action,
    );
  }

  return (all, mayCommand) => {
    const blocks = all.filter((block) => block.state !== "cancelled");
    // Rows that were replaced for nothing would lose the keyboard's focus.
    const text = JSON.stringify([blocks, mayCommand]);
    if (text === drawn) return;
    drawn = text;
    $("plan").hidden = !blocks.length;
    $("blocks").replaceChildren(...blocks.slice(0, MAX_ROWS).map((block) => line(block, mayCommand)));
    const more = blocks.length - MAX_ROWS;
    put("plan-note", more > 0 ? `And ${more} more, until ${moment(blocks.at(-1).end_s)}.` : "");
  };
}
