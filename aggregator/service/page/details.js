// The cards below the chart: energy, reactive power, and what the fleet is made of.

import { createCurve } from "./chart.js";
import { $, facts, make } from "./dom.js";
import { duration, energy, power, reactive } from "./format.js";

// The longest hold time, which the service gives for a command that needs no battery.
const UNLIMITED_S = 31 * 86_400;

const drawCurve = createCurve($("curve"));

export function showDetails(fleet, notes) {
  showEnergy(fleet);
  showReactive(fleet);
  showMembers(fleet);
  if ($("notes").textContent !== notes.join("")) {
    $("notes").replaceChildren(...notes.map((note) => make("p", note, "note")));
  }
}

function endurance({ command_kw: command, endurance_s: seconds }) {
  if (command == null || seconds == null) return "";
  if (seconds === 0) return "The command is beyond the range";
  return seconds >= UNLIMITED_S ? "No limit" : duration(seconds);
}

function showEnergy(fleet) {
  $("energy").hidden = !fleet.stored_kwh && !fleet.room_kwh;
  facts("energy-facts", [
    ["Stored", energy(fleet.stored_kwh)],
    ["Room to charge", energy(fleet.room_kwh)],
    ["Endurance", endurance(fleet)],
    ...fleet.lasting.map((each) => [
      `For ${duration(each.duration_s)}`, `${power(each.min_kw)} to ${power(each.max_kw)}`,
    ]),
  ]);
  $("curve").hidden = !fleet.curve.length;
  if (fleet.curve.length) drawCurve(fleet.curve, fleet.command_kw);
}

function showReactive(fleet) {
  const commanded = fleet.reactive_kvar != null;
  $("vars").hidden = !commanded && !fleet.min_kvar && !fleet.max_kvar;
  facts("vars-facts", [
    ["Command", commanded ? reactive(fleet.reactive_kvar) : "Left to the inverters"],
    ["Delivered", reactive(fleet.delivered_kvar)],
    ["Shortfall", commanded && reactive(fleet.shortfall_kvar)],
    ["Range", `${reactive(fleet.min_kvar)} to ${reactive(fleet.max_kvar)}`],
  ]);
}

function showMembers(fleet) {
  const at = (count, nodes) => count && `${count}${nodes.length ? `, at ${nodes.join(", ")}` : ""}`;
  const behind = fleet.missing_behind ? `, and ${fleet.missing_behind} more behind` : "";
  const devices = [[fleet.devices_real, "real"], [fleet.devices_simulated, "simulated"]];
  const links = Object.entries(fleet.links).map(([node, up]) => `${node} ${up ? "up" : "down"}`);
  facts("member-facts", [
    ["Command nodes", links.join(", ")],
    ["Out of reach", fleet.missing.length && fleet.missing.join(", ") + behind],
    ["Devices", devices.filter(([count]) => count).map((pair) => pair.join(" ")).join(", ")],
    ["Lost", at(fleet.devices_lost, fleet.nodes_with_lost_devices)],
    ["Not following", at(fleet.devices_not_following, fleet.nodes_not_following)],
    ["Certificates ending", at(fleet.certificates_ending, fleet.nodes_with_ending_certificates)],
    ["Versions", fleet.versions.map(([version, nodes]) => `${version} on ${nodes}`).join(", ")],
  ]);
}
