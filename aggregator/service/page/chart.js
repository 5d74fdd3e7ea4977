// The charts: command and plan against delivered power, and power against duration.

import { duration, moment, power } from "./format.js";

const KEYS = ["max_kw", "min_kw", "command_kw", "delivered_kw", "planned_kw"];
const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const band = { series: [1, 2], fill: () => `${colour("range")().trim()}99` };
const axis = {
  stroke: colour("muted"),
  font: "12px system-ui, sans-serif",
  grid: { stroke: colour("line"), width: 1 },
  ticks: { show: false },
};
const powerAxis = { ...axis, size: 76, values: (_, ticks) => ticks.map((kw) => power(kw)) };

function createPlot(element, height, options) {
  const size = () => ({ width: element.clientWidth, height });
  const plot = new uPlot(
    { ...size(), padding: [10, 24, 0, 0], cursor: { y: false, drag: { x: false, y: false } }, ...options },
    options.series.map(() => []),
    element,
  );
  new ResizeObserver(() => element.clientWidth && plot.setSize(size())).observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());
  return plot;
}

// `resting` gives the index that the legend reads while no cursor is on the chart.
function legends(resting) {
  const legend = (format) => (plot, value, series, index) => {
    const shown = index == null ? plot.data[series][resting()] : value;
    return shown == null ? "–" : format(shown);
  };
  const line = (label, name, more) => ({
    label, stroke: colour(name), width: 2, points: { show: false }, value: legend(power), ...more,
  });
  return { legend, line };
}

export function createCurve(element) {
  const marks = [60, 300, 900, 3600, 14_400, 43_200];
  let hour = 0;
  const { legend, line } = legends(() => hour);
  const plot = createPlot(element, 200, {
    scales: { x: { time: false, distr: 3, range: (_, from, to) => [from, to] } },
    axes: [
      { ...axis, size: 32, splits: () => marks, filter: (_, all) => all, values: () => marks.map(markLabel) },
      powerAxis,
    ],
    series: [
      { label: "Held for", value: legend(duration) },
      line("Most", "delivered"),
      line("Least", "delivered"),
      line("Command", "command", { dash: [6, 4] }),
    ],
    bands: [band],
  });
  // A narrow chart has room for every other label.
  function markLabel(seconds, index) {
    return element.clientWidth < 420 && index % 2 === 0 ? "" : duration(seconds);
  }
  return function draw(curve, commandKw) {
    const away = curve.map((each) => Math.abs(each.duration_s - 3600));
    hour = away.indexOf(Math.min(...away));
    const column = (key) => curve.map((each) => each[key]);
    plot.setData([column("duration_s"), column("max_kw"), column("min_kw"), curve.map(() => commandKw)]);
  };
}

export function createChart(element) {
  let shown = [0, 1];
  let newest = 0;
  const { legend, line } = legends(() => newest);
  const plot = createPlot(element, matchMedia("(min-width: 901px)").matches ? 370 : 270, {
    scales: { x: { range: () => shown } },
    axes: [{ ...axis, size: 32, space: labelSpace, values: timeLabels }, powerAxis],
    series: [
      { label: "Time", value: legend(moment) },
      line("Most", "range", { width: 1 }),
      line("Least", "range", { width: 1 }),
      line("Command", "command", { paths: uPlot.paths.stepped({ align: 1 }), width: 3 }),
      line("Delivered", "delivered"),
      line("Plan", "plan", { dash: [6, 4], fill: () => `${colour("plan")().trim()}22` }),
    ],
    bands: [band],
  });

  // `blocks` are those yet to end, in order. Those within `aheadS` of now are drawn.
  return function draw(history, blocks, aheadS) {
    const columns = [[], ...KEYS.map(() => [])];
    const add = (time, sample) => {
      columns[0].push(time);
      KEYS.forEach((key, index) => columns[index + 1].push(sample?.[key] ?? null));
    };
    for (const sample of history.samples) {
      const last = columns[0].at(-1);
      // Nothing is known about the time in between, so no line may cross it.
      if (sample.time_s - last > 2 * history.step_s + 2) add(last + history.step_s, null);
      add(sample.time_s, sample);
    }
    newest = columns[0].length - 1;
    // A record shorter than the span fills the chart.
    const first = columns[0][0] ?? history.since_s;
    const now = history.until_s;
    let drawnTo = now;
    for (const block of blocks) {
      const [from, to] = [Math.max(block.start_s, now), Math.min(block.end_s, now + aheadS)];
      if (from >= to) continue;
      if (from > drawnTo) add(drawnTo + 0.001, null);
      add(from + 0.002, { planned_kw: block.power_kw });
      add(to, { planned_kw: block.power_kw });
      drawnTo = to;
    }
    shown = [Math.min(first, now - 60), drawnTo];
    plot.setData(columns);
  };
}

// A narrow chart has room for labels in whole minutes, which are shorter.
function labelSpace(_plot, _axis, from, to, widthPx) {
  return widthPx < 280 && to - from > 200 ? 42 : 70;
}

function timeLabels(_plot, ticks, _axis, _space, stepSeconds) {
  const day = { month: "short", day: "numeric" };
  const time = { timeStyle: stepSeconds < 60 ? "medium" : "short", hourCycle: "h23" };
  return ticks.map((tick) => {
    const date = new Date(tick * 1000);
    const midnight = date.getHours() + date.getMinutes() + date.getSeconds() === 0;
    return date.toLocaleString([], midnight ? day : time);
  });
}
