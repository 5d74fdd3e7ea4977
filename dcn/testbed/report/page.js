"use strict";
const { plots, devices, duration_s } = JSON.parse(document.getElementById("data").textContent);
const CONFIG = {
  responsive: true,
  displaylogo: false,
  doubleClick: "autosize",
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "toImage"]],
};
const MAX_CELLS = 1.5e6;
const element = (id) => document.getElementById(id);
// plotly reads links and styles in its labels, and an id must be neither.
const plain = (text) => text.replace(/&/g, "&amp;").replace(/</g, "&lt;").replace(/>/g, "&gt;");

const timedPlots = [];
let span = [0, duration_s];
let following = false;

function styled({ layout, timed }) {
  const axis = { gridcolor: "#edf0f4", zerolinecolor: "#c5cdd7", automargin: true };
  const clock = timed ? { title: { text: "Time, s" }, range: [...span], hoverformat: ",.3~f" } : {};
  return {
    height: 300,
    font: { family: "system-ui, sans-serif", size: 12, color: "#3c4957" },
    hovermode: "x unified",
    showlegend: true,
    legend: { orientation: "h", traceorder: "normal", x: 0, y: 1.01, yanchor: "bottom" },
    ...layout,
    margin: { l: 64, r: 16, t: 36, b: 44, ...layout.margin },
    xaxis: { ...axis, zeroline: false, exponentformat: "none", ...clock, ...layout.xaxis },
    yaxis: { ...axis, exponentformat: "none", hoverformat: ",.3~f", ...layout.yaxis },
  };
}

async function draw(id, figure) {
  const layout = styled(figure);
  // When the window is resized, a plot takes the height of its box, so the box needs one.
  element(id).style.height = `${layout.height}px`;
  const plot = await Plotly.react(element(id), figure.data, layout, CONFIG);
  if (figure.timed && !timedPlots.includes(plot)) {
    timedPlots.push(plot);
    plot.on("plotly_relayout", (change) => follow(plot, change));
  }
}

// Give every plot on the run's clock the span that one of them was zoomed to.
async function follow(source, change) {
  if (following || !Object.keys(change).some((key) => key.startsWith("xaxis."))) return;
  following = true;
  try {
    span = change["xaxis.autorange"] ? [0, duration_s] : [...source.layout.xaxis.range];
    const others = timedPlots.filter((plot) => plot.id !== "setpoints");
    await Promise.all(others.map((plot) => Plotly.relayout(plot, { "xaxis.range": [...span] })));
    if (series.length) await drawSetpoints();
  } finally {
    following = false;
  }
}

// For each device: time, setpoint, time, setpoint and so on. NaN is released.
function unpack() {
  const text = atob(devices.pairs);
  const bytes = new Uint8Array(text.length);
  for (let index = 0; index < text.length; index++) bytes[index] = text.charCodeAt(index);
  const pairs = new Float32Array(bytes.buffer);
  let end = 0;
  return devices.counts.map((count) => pairs.subarray(end, (end += 2 * count)));
}
const series = unpack();

// The grid is sampled anew for each span, so zooming in shows finer detail.
function drawSetpoints() {
  const columns = Math.round(Math.min(1000, Math.max(60, MAX_CELLS / series.length)));
  const [from, to] = [Math.max(span[0], 0), Math.min(span[1], duration_s)];
  const step = (to - from) / columns;
  const x = step > 0 ? Array.from({ length: columns }, (_, k) => from + (k + 0.5) * step) : [];
  const z = series.map((pairs, row) => {
    let next = 0;
    return x.map((t) => {
      while (next < pairs.length && pairs[next] <= t) next += 2;
      const percent = (100 * pairs[next - 1]) / (devices.sizes_kw[row] || 1);
      return Number.isNaN(percent) ? null : percent;
    });
  });
  const heatmap = {
    type: "heatmap", x, z, y: devices.ids.map(plain), zmin: -100, zmax: 100, hoverongaps: false,
    colorscale: [[0, "#a8480b"], [0.25, "#f0a860"], [0.5, "#ffffff"], [0.75, "#5fa8e8"], [1, "#0b2f6b"]],
    colorbar: {
      orientation: "h", thickness: 9, outlinewidth: 0, ticksuffix: "%", dtick: 50, ypad: 8,
      len: 260, lenmode: "pixels", x: 0, xanchor: "left", y: 1, yanchor: "bottom",
    },
    hovertemplate: "%{y}<br>%{z:.1f}% at %{x} s<extra></extra>",
  };
  const rows = element("setpoints").layout?.yaxis;
  const layout = {
    height: Math.min(540, 120 + 22 * series.length),
    hovermode: "closest", showlegend: false, plot_bgcolor: "#ccd2da",
    xaxis: { showgrid: false },
    yaxis: {
      type: "category", showgrid: false, ...(series.length > 20 ? { nticks: 24 } : { dtick: 1 }),
      range: rows && !rows.autorange ? rows.range : [series.length - 0.5, -0.5],
    },
  };
  return draw("setpoints", { data: [heatmap], layout, timed: true });
}

function drawDevice(row) {
  const [x, y] = [[], []];
  const pairs = series[row];
  // Each setpoint is drawn to the time of the next, so that one before a release shows in full.
  for (let index = 0; index < pairs.length; index += 2) {
    const kw = Number.isNaN(pairs[index + 1]) ? null : pairs[index + 1];
    x.push(pairs[index], pairs[index + 2] ?? duration_s);
    y.push(kw, kw);
  }
  element("device-id").value = devices.ids[row];
  element("device-facts").textContent =
    `${devices.kinds[row]}, ${devices.sizes_kw[row]} kW, at node ${devices.nodes[row]}`;
  const data = [{ name: "Setpoint", x, y, mode: "lines", line: { color: "#1769c2", width: 1.6 } }];
  const layout = {
    height: 210, showlegend: false, margin: { t: 16 },
    yaxis: { title: { text: "Setpoint, kW" }, rangemode: "tozero" },
  };
  return draw("device", { data, layout, timed: true });
}

async function drawDevices() {
  await drawSetpoints();
  await drawDevice(0);
  element("setpoints").on("plotly_click", ({ points }) => drawDevice(points[0].pointIndex[0]));
  const input = element("device-id");
  input.addEventListener("input", () => {
    const row = devices.ids.indexOf(input.value);
    if (row >= 0) drawDevice(row);
    else element("device-facts").textContent = "No device has this id.";
    const matches = devices.ids.filter((id) => id.includes(input.value)).slice(0, 50);
    element("device-ids").replaceChildren(...matches.map((id) => new Option(id)));
  });
}

async function drawAll() {
  for (const { id } of document.querySelectorAll(".plot")) {
    if (id === "setpoints") await drawDevices();
    else if (id in plots) await draw(id, plots[id]);
    // Let the browser paint the first plots while the rest are drawn.
    await new Promise((resolve) => setTimeout(resolve));
  }
  document.body.dataset.drawn = "all";
}
drawAll();
