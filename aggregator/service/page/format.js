// Numbers as people read them.

// Always kW, as in the alarms and on the command line, so that figures compare at a glance.
export function power(kw, { signed = false, unit = "kW" } = {}) {
  if (kw == null) return "–";
  const text = kw.toLocaleString("en", {
    maximumFractionDigits: Math.abs(kw) < 10 ? 2 : Math.abs(kw) < 10_000 ? 1 : 0,
    signDisplay: signed ? "exceptZero" : "auto",
  });
  return `${text === "-0" ? "0" : text.replace("-", "−")}\u00a0${unit}`;
}

export const reactive = (kvar) => power(kvar, { unit: "kvar" });
export const energy = (kwh) => power(kwh, { unit: "kWh" });
export const both = (kw, kvar) => power(kw) + (kvar == null ? "" : ` with ${reactive(kvar)}`);

export function duration(seconds) {
  if (seconds < 59.5) return `${Math.round(seconds)}\u00a0s`;
  const minutes = Math.round(seconds / 60);
  if (minutes < 60) return `${minutes}\u00a0min`;
  const rest = minutes % 60 ? ` ${minutes % 60}\u00a0min` : "";
  return `${Math.floor(minutes / 60)}\u00a0h${rest}`;
}

export function moment(unixSeconds) {
  const date = new Date(unixSeconds * 1000);
  const time = date.toLocaleTimeString([], { hourCycle: "h23" });
  if (date.toDateString() === new Date().toDateString()) return time;
  return `${date.toLocaleDateString([], { month: "short", day: "numeric" })} ${time}`;
}
