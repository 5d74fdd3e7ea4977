// Numbers as people read them.

export function power(kw, { signed = false } = {}) {
  if (kw == null) return "–";
  const large = Math.abs(kw) >= 999.95;
  const text = (large ? kw / 1000 : kw).toLocaleString("en", {
    maximumFractionDigits: large ? 3 : Math.abs(kw) < 10 ? 2 : 1,
    signDisplay: signed ? "exceptZero" : "auto",
  });
  return `${text === "-0" ? "0" : text.replace("-", "−")}\u00a0${large ? "MW" : "kW"}`;
}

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
