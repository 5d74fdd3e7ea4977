// Command against delivered power, inside the fleet's range.

import { moment, power } from "./format.js";

const KEYS = ["max_kw", "min_kw", "command_kw", "delivered_kw"];
const colour = (name) => () => getComputedStyle(document.body).getPropertyValue(`--${name}`);

export function createChart(element) {
  let shown = [0, 1];
  const size = () => ({ width: element.clientWidth, height: 270 });
  const axis = {
    stroke: colour("muted"),
    font: "12px system-ui, sans-serif",
    grid: { stroke: colour("line"), width: 1 },
    ticks: { show: false },
  };
  // With no cursor on the chart, the legend reads the newest sample.
  const legend = (format) => (plot, value, series, index) => {
    const latest = index == null ? plot.data[series].at(-1) : value;
    return latest == null ? "–" : format(latest);
  };
  const line = (label, name, more) => ({
    label, stroke: colour(name), width: 2, points: { show: false }, value: legend(power), ...more,
  });
  const plot = new uPlot(
    {
      ...size(),
      padding: [10, 24, 0, 0],
      cursor: { y: false, drag: { x: false, y: false } },
      scales: { x: { range: () => shown } },
      axes: [
        { ...axis, size: 32, space: labelSpace, values: timeLabels },
        { ...axis, size: 76, values: (_, ticks) => ticks.map((kw) => power(kw)) },
      ],
      series: [
        { label: "Time", value: legend(moment) },
        line("Most", "range", { width: 1 }),
        line("Least", "range", { width: 1 }),
        line("Command", "command", { paths: uPlot.paths.stepped({ align: 1 }), width: 3 }),
        line("Delivered", "delivered"),
      ],
      bands: [{ series: [1, 2], fill: () => `${colour("range")().trim()}99` }],
    },
    [[], ...KEYS.map(() => [])],
    element,
  );
  new ResizeObserver(() => element.clientWidth && plot.setSize(size())).observe(element);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", () => plot.redraw());

  return function draw(history) {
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
    // A record shorter than the span fills the chart.
    const first = columns[0][0] ?? history.since_s;
    shown = [Math.min(first, history.until_s - 60), history.until_s];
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
