// One response of a sweep as a Bode plot, beside the model's.

import { axis, Chart, clearCharts, key, line, padded, valueAxis } from "./chart.js";
import { element } from "./dom.js";
import { named, number } from "./format.js";
import { drawPoints } from "./marks.js";

const DOUBTFUL = 0.1; // of the magnitude

// Each is [title, table, row, column]. With several inputs, the loop's diagonal would not show the margins.
export const responsesOf = ({ inputs, outputs }) => [
  ...(inputs.length === 1 ? [["Loop", "loop", 0, 0]] : []),
  ...inputs.map((input, i) => [`Sensitivity at ${input.name}`, "sensitivity", i, i]),
  ...inputs.flatMap((input, i) =>
    outputs.map((output, j) => [`Plant, ${named(input)} → ${named(output)}`, "plant", j, i]),
  ),
];

const finite = (values) => values.map((value) => (Number.isFinite(value) ? value : null));
const decibels = (sizes) => finite(sizes.map((size) => 20 * Math.log10(size)));

// Each phase is unwrapped by itself, so it is moved by whole turns to lie beside the other.
function beside(phases, others) {
  const gaps = phases.flatMap((phase, f) => (phase === null || others[f] === null ? [] : others[f] - phase));
  const turns = Math.round((gaps.sort((a, b) => a - b)[gaps.length >> 1] ?? 0) / 360);
  return phases.map((phase) => (phase === null ? null : phase + 360 * turns));
}

function ticks(_plot, _axis, low, high) {
  const decades = Array.from({ length: Math.ceil(high) - Math.floor(low) }, (_, n) => Math.floor(low) + n);
  const within = decades.flatMap((at) => [at, at + Math.log10(3)]).filter((at) => at >= low && at <= high);
  return within.length < 2 ? [low, high] : within.filter((at) => within.length < 7 || Number.isInteger(at));
}

export const isMeasured = (result, [, table, j, i]) =>
  result[table].magnitude.some((rows) => Number.isFinite(rows[j][i]));

export function bode(parent, result, [, table, j, i]) {
  const of = (tables, part) => result.frequency.map((_, f) => tables?.[table][part][f][j][i] ?? null);
  const errors = of(result, "error").map((error) => Math.min(error, 1)); // a longer bar would say no more
  const doubtful = errors.map((error) => error > DOUBTFUL);
  const sizes = decibels(of(result, "magnitude"));
  const unwrapped = of(result, "phase");
  const zeros = errors.map(() => 0);
  const phases = table === "sensitivity" ? beside(unwrapped, zeros) : unwrapped;
  const keys = [
    element("span", { className: "point soft" }, sizes.some(Number.isFinite) ? "measured" : "not measured"),
    doubtful.includes(true) ? element("span", { className: "point doubtful soft" }, "doubtful") : "",
    result.model ? key("model", "soft", true) : "",
  ];
  const panel = (caption, values, model, bars) => {
    const ends = values.flatMap((value, f) => (value === null ? [] : [value - bars[f], value + bars[f]]));
    const reach = [...ends, ...model].filter(Number.isFinite);
    const chart = new Chart(parent, caption, {
      height: 200,
      padding: [6, 30, 0, 0],
      series: [{}, { ...line("blue"), paths: () => null }, line("soft", { dashed: true })],
      scales: {
        x: { time: false, range: (_, low, high) => [low - 0.05, high + 0.05] },
        y: { range: () => padded(Math.min(...reach), Math.max(...reach)) },
      },
      axes: [
        axis({ size: 26, splits: ticks, values: (_, at) => at.map((x) => `${number(10 ** x, 2)} Hz`) }),
        valueAxis(),
      ],
      cursor: { show: false },
      hooks: { draw: [(plot) => drawPoints(plot, bars, doubtful)] },
    });
    chart.plot.setData([result.frequency.map(Math.log10), values, model]);
  };
  const [sizeBars, phaseBars] = [decibels(errors.map((e) => 1 + e)), errors.map((e) => (e * 180) / Math.PI)];
  clearCharts(parent);
  panel(["magnitude (dB)", ...keys], sizes, decibels(of(result.model, "magnitude")), sizeBars);
  panel(["phase (°)"], phases, beside(of(result.model, "phase"), phases), phaseBars);
}
