// Polls the service and fills in the page.

import { call, hasToken, request, setToken } from "./api.js";
import { createChart } from "./chart.js";
import { showDetails } from "./details.js";
import { $, make, put, row } from "./dom.js";
import { both, duration, moment, power } from "./format.js";
import { createOrderForm } from "./order.js";
import { createScheduleList, isOpen } from "./schedule.js";

const STALE_AFTER_MS = 3500;
const SOURCES = {
  http: "Page, CLI or API", modbus: "MODBUS", dnp3: "DNP3", schedule: "Schedule", fleet: "Learnt from the fleet",
};

// Repeats an action, never two at once. The result asks for a run now.
function repeat(action, periodMs) {
  let due = 0;
  let running = false;
  async function tick() {
    if (running || performance.now() < due || !$("login").hidden) return;
    running = true;
    due = performance.now() + periodMs();
    await action().catch((error) => {
      due = Math.min(due, performance.now() + 2000);
      if (error.status === 401) askForToken();
    });
    running = false;
  }
  setInterval(tick, 250);
  tick();
  return () => {
    due = 0;
    tick();
  };
}

let answeredAt = Date.now();
let latest = null;
let heard = null;
let history = null;
let blocks = [];
let caller = null;

const draw = createChart($("chart"));
const offerForm = createOrderForm(() => refreshAll());
const showSchedule = createScheduleList(() => refreshAll());
const chosen = () => document.querySelector("[name=span]:checked");
const span = () => Number(chosen().value);

function redraw() {
  if (history) draw(history, blocks.filter(isOpen), Number(chosen().dataset.ahead ?? span()));
}

const refreshStatus = repeat(async () => {
  const snapshot = await call("status", { timeoutMs: STALE_AFTER_MS });
  caller ??= await call("caller");
  const changed = snapshot.fleet.sequence !== latest?.fleet.sequence;
  answeredAt = Date.now();
  latest = snapshot;
  if (inContact(snapshot)) heard = { snapshot, at: answeredAt };
  showTotals(heard?.snapshot.fleet ?? snapshot.fleet);
  showDetails(heard?.snapshot.fleet ?? snapshot.fleet, snapshot.notes);
  showAlarms(snapshot.alarms);
  showFreshness();
  if (changed) {
    refreshCommands();
    refreshSchedule();
  }
}, () => 1000);
const refreshHistory = repeat(async () => {
  history = await call(`history?span_s=${span()}`, { timeoutMs: 30_000 });
  redraw();
}, () => Math.min(300_000, (span() * 1000) / 300));
const refreshSchedule = repeat(async () => {
  blocks = (await call("schedule")).blocks;
  showSchedule(blocks, caller?.may_command);
  redraw();
}, () => 5000);
const refreshCommands = repeat(async () => showCommands(await call("commands?limit=8")), () => 10_000);

function refreshAll() {
  refreshStatus();
  refreshHistory();
  refreshSchedule();
  refreshCommands();
}

function inContact(snapshot) {
  return Object.values(snapshot.fleet.links).some(Boolean);
}

function showFreshness() {
  // The wall clock, because the monotonic one stops while a phone sleeps.
  const silent = Math.abs(Date.now() - answeredAt) > STALE_AFTER_MS;
  if (!$("login").hidden || (!latest && !silent)) return;
  const stale = silent || !inContact(latest);
  const cause = silent ? "The service does not answer." : "The service hears no command node.";
  const shown = heard ? `These figures are from ${moment(heard.at / 1000)}.` : "There are no figures yet.";
  document.body.classList.toggle("stale", stale);
  $("stale").hidden = !stale;
  put("stale", stale ? `Stale data. ${cause} ${shown}` : "");
  const age = heard ? ` for ${duration((Date.now() - heard.at) / 1000)}` : "";
  const alarms = latest?.alarms.length;
  const live = alarms ? `Live, ${alarms} alarm${alarms > 1 ? "s" : ""}` : "Live, no alarms";
  put("freshness", stale ? `Stale${age}` : live);
  // The service lists the worst alarm first.
  $("freshness").className = `pill ${stale ? "critical" : latest.alarms[0]?.severity ?? "good"}`;
  document.title = stale ? "Stale · dcn fleet" : `${power(latest.fleet.delivered_kw)} · dcn fleet`;
  offerForm(stale ? null : latest.fleet, caller);
}

function showTotals(fleet) {
  const commanded = fleet.command_kw != null;
  const known = fleet.delivered_kw != null;
  const links = Object.values(fleet.links);
  const gap = power(fleet.delivered_kw - fleet.command_kw, { signed: true });
  const alarmed = (code) => latest.alarms.some((alarm) => alarm.code === code);

  put("command", commanded ? power(fleet.command_kw) : known ? "Released" : "–");
  put("command-note", commanded
    ? `${fleet.settled ? "Settled" : "Dispatching"}, ${duration(fleet.hold_left_s)} left`
    : known ? "Inverters run on their own" : "");
  put("delivered", power(fleet.delivered_kw));
  put("delivered-note", commanded && known
    ? fleet.delivered ? "As commanded" : `${gap} from the command`
    : "Measured at the inverters");
  put("shortfall", power(commanded ? fleet.shortfall_kw : null));
  put("shortfall-note", commanded ? `${power(fleet.dispatched_kw)} dispatched` : "No command");
  $("shortfall").classList.toggle("attention", alarmed("shortfall"));
  put("nodes", `${fleet.nodes} of ${fleet.expected_nodes}`);
  put("nodes-note", `${links.filter(Boolean).length} of ${links.length} command nodes`);
  $("nodes").classList.toggle("attention", alarmed("nodes_missing"));
  showRange(fleet);
}

function showRange({ min_kw: min, max_kw: max, delivered_kw: delivered, command_kw: command }) {
  const known = min != null && max != null && delivered != null;
  put("min", power(min));
  put("max", power(max));
  put("room-down", power(known ? Math.max(0, delivered - min) : null));
  put("room-up", power(known ? Math.max(0, max - delivered) : null));
  const at = (kw) => (max > min ? Math.min(100, Math.max(0, ((kw - min) / (max - min)) * 100)) : 0);
  $("gauge-fill").hidden = $("gauge-zero").hidden = !known;
  $("gauge-command").hidden = !known || command == null;
  if (!known) return;
  $("gauge-zero").style.left = `${at(0)}%`;
  $("gauge-fill").style.left = `${Math.min(at(0), at(delivered))}%`;
  $("gauge-fill").style.width = `${Math.abs(at(delivered) - at(0))}%`;
  $("gauge-command").style.left = `${at(command)}%`;
}

function showAlarms(alarms) {
  // The stale banner already says that no command node answers.
  const shown = alarms.filter((alarm) => alarm.code !== "no_contact");
  if ($("alarms").textContent === shown.map((alarm) => alarm.message).join("")) return;
  $("alarms").replaceChildren(
    ...shown.map((alarm) => make("li", alarm.message, `banner ${alarm.severity}`)),
  );
}

function showCommands(entries) {
  $("commands").replaceChildren(...entries.map((entry) => {
    const change = entry.action === "delta" ? ` (${power(entry.requested_kw, { signed: true })})` : "";
    const command = both(entry.command_kw, entry.reactive_kvar) + change;
    return row(
      make("td", moment(entry.time_s)),
      make("td", entry.action === "release" ? "Release" : command),
      make("td", entry.hold_s == null ? "–" : duration(entry.hold_s), "wide"),
      make("td", SOURCES[entry.source] ?? entry.source),
      make("td", [entry.who, entry.origin].filter(Boolean).join(" at ") || "–", "wide"),
    );
  }));
  put("journal-note", entries.length ? "" : "No commands yet.");
}

function askForToken() {
  caller = null;
  put("login-result", hasToken() ? "The service does not accept that token." : "");
  put("freshness", "Locked");
  $("freshness").className = "pill";
  $("login").hidden = false;
  $("fleet").hidden = true;
  $("token").focus();
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  // A header cannot carry other characters, and no token has them.
  setToken($("token").value.trim().replace(/[^!-~]/g, "?"));
  $("token").value = "";
  caller = null;
  $("login").hidden = true;
  $("fleet").hidden = false;
  answeredAt = Date.now();
  refreshAll();
});

$("spans").addEventListener("change", refreshHistory);
document.addEventListener("visibilitychange", refreshAll);
setInterval(showFreshness, 500);

for (const button of document.querySelectorAll("[data-export]")) {
  button.addEventListener("click", async () => {
    const name = `${button.dataset.export}.csv`;
    button.disabled = true;
    try {
      const response = await request(`export/${name}`, { timeoutMs: 600_000 });
      const href = URL.createObjectURL(await response.blob());
      Object.assign(document.createElement("a"), { href, download: name }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    } catch (error) {
      put("journal-note", `The export failed: ${error.message}`);
    }
    button.disabled = false;
  });
}
