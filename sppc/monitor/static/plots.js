// The page's charts, drawn from the status and the steps that it holds.

import { Chart, decadeScale, linearScale } from "./chart.js";
import { byId, element, milliseconds, setText, short } from "./text.js";

const SERIES = ["#1f63c6", "#e07b00", "#1a9464", "#c23b80", "#7a55c7", "#0d9bb5", "#8c6d1f", "#66717f"];
const BLUE = SERIES[0], LEVEL = "#b35f00";
const UNGUARANTEED = "#b4231820", SKIPPED = "#5b667524";
// Any other fate means that a node was silent.
const FATES = {
  delivered: "#1a9464", forced: "#1f63c6", lost: "#c3cad4", blackout: "#b42318", late: "#e07b00",
  damaged: "#c23b80", overflow: "#8c6d1f", "sensor-lost": "#7a55c7",
};
const fateColour = (fate) => FATES[fate] ?? "#1b2430";
const peak = (values) => values.reduce((most, value) => Math.max(most, Math.abs(value)), 0);

export function drawPlots(status, history, width) {
  const now = history.at(-1);
  if (!now) return clearPlots();
  const last = Math.max(now.k, Math.min(width, status.plant.steps ?? width) - 1);
  const span = [Math.max(0, last - width + 1), last];
  const steps = history.filter((step) => step.k >= span[0]);
  const shades = findShades(history).filter(([, end]) => end >= span[0]);
  const chart = (id, scale, labelled) => {
    const made = new Chart(byId(id), span, scale, labelled);
    for (const shade of shades) made.band(...shade);
    return made;
  };

  const logNorm = (step) => Math.log10(Math.hypot(...step.x));
  chart("norm", decadeScale(steps.map(logNorm)), false).line(steps, logNorm, BLUE, { width: 1.8 });
  setText("norm-now", short(Math.hypot(...now.x)));
  drawFates(chart("fates", { place: (value) => value, ticks: [] }), steps, shades);
  drawVector(chart, "state", "x", steps);
  drawVector(chart, "input", "u", steps);
  drawPlan(status, now);
  drawBytes(chart, status, steps);
  drawLatency(chart, status, steps);
}

function clearPlots() {
  for (const canvas of document.querySelectorAll("canvas")) canvas.width = 0;
  for (const part of document.querySelectorAll("output, .key")) part.replaceChildren();
}

// [first, last, colour] for each stretch that the feed skipped, or that the guarantee did not cover.
function findShades(history) {
  const shades = [];
  history.forEach(({ k, guaranteed }, index) => {
    const before = history[index - 1]?.k ?? k;
    if (k > before + 1) shades.push([before + 1, k - 1, SKIPPED]);
    if (guaranteed) return;
    const open = shades.at(-1);
    if (open?.[1] === k - 1 && open[2] === UNGUARANTEED) open[1] = k;
    else shades.push([k, k, UNGUARANTEED]);
  });
  return shades;
}

function drawKey(id, tag, entries) {
  const items = entries.map(([text, colour]) => {
    const item = element(tag, text);
    item.style.setProperty("--swatch", colour);
    return item;
  });
  byId(id).replaceChildren(...items);
}

function drawFates(chart, steps, shades) {
  const counts = new Map(Object.keys(FATES).map((fate) => [fate, 0]));
  for (const { fate } of steps) counts.set(fate, (counts.get(fate) ?? 0) + 1);
  // Where steps share a pixel, the commonest fate must not cover the others.
  for (const step of [...steps].sort((a, b) => counts.get(b.fate) - counts.get(a.fate))) {
    chart.bar(step.k, step.delivered ? 1 : 0.5, fateColour(step.fate));
  }
  chart.sideLabel("packets");
  const seen = [...counts].filter(([, count]) => count);
  const meanings = [["no guarantee", UNGUARANTEED], ["not shown, but recorded", SKIPPED]];
  drawKey("fate-key", "li", [
    ...seen.map(([fate, count]) => [`${fate} ${count}`, fateColour(fate)]),
    ...meanings.filter(([, colour]) => shades.some((shade) => shade[2] === colour)),
  ]);
}

function drawVector(chart, name, symbol, steps) {
  const made = chart(`${name}s`, linearScale(peak(steps.map((step) => peak(step[symbol]))), true));
  const colours = steps[0][symbol].map((_, index) => SERIES[index % SERIES.length]);
  const many = colours.length > SERIES.length;
  const style = { width: many ? 1 : 1.5, held: symbol === "u" };
  colours.forEach((colour, index) => made.line(steps, (step) => step[symbol][index], colour, style));
  if (many) setText(`${name}-key`, `${symbol}1 to ${symbol}${colours.length}`);
  else drawKey(`${name}-key`, "span", colours.map((colour, index) => [`${symbol}${index + 1}`, colour]));
}

function drawPlan({ plant: { horizon, inputs }, plan }, { buffer_position: position }) {
  const largest = peak(plan ?? []);
  const scale = { ...linearScale(largest, true), ...(!largest && { ticks: [[0, "0"]] }) };
  const chart = new Chart(byId("plan"), [1, horizon], scale);
  if (position === null) return setText("plan-now", "empty: fallback");
  chart.band(position + 1, position + 1, "#e07b0030");
  plan?.forEach((value, index) => {
    const [entry, input] = [Math.floor(index / inputs), index % inputs];
    const colour = SERIES[input % SERIES.length] + (entry < position ? "55" : "");
    chart.bar(entry + 0.65 + (0.7 * (input + 0.5)) / inputs, value, colour, 0.7 / inputs);
  });
  setText("plan-now", `playing ${position + 1} of ${horizon}${plan ? "" : " (plan not seen)"}`);
}

function drawBytes(chart, { summary, dense_bytes: dense }, steps) {
  const made = chart("bytes", linearScale(peak([1.15 * dense, ...steps.map((step) => step.packet_bytes)]), false));
  for (const step of steps) if (step.packet_bytes) made.dot(step.k, step.packet_bytes, BLUE);
  made.level(dense, `dense ${dense}`, LEVEL);
  const { mean } = summary.packet_bytes;
  setText("bytes-now", `mean ${short(mean)}, ${Math.round((100 * mean) / dense)} % of dense`);
}

function drawLatency(chart, { summary, plant }, steps) {
  const timed = steps.filter((step) => step.latency_s !== null);
  const longest = peak(timed.map((step) => step.latency_s));
  // A far deadline would flatten the points.
  const deadline = summary.clock === "real-time" && longest > plant.dt / 3 ? plant.dt : 0;
  const made = chart("latency", linearScale(1000 * Math.max(longest, 1.15 * deadline), false));
  for (const step of timed) made.dot(step.k, 1000 * step.latency_s, BLUE);
  if (deadline) made.level(1000 * deadline, "deadline", LEVEL);
  const figures = summary.timing.latency_s;
  setText("latency-now", figures ? `median ${milliseconds(figures.p50)}, p99 ${milliseconds(figures.p99)}` : "");
}
