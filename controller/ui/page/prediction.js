// What the model predicts for a new gain, beside the present one: figures, a step and a load.

import { axis, Chart, clearCharts, key, line, padded, valueAxis } from "./chart.js";
import { byId, element, setTable } from "./dom.js";
import { heldOutputs, named, number, quantity } from "./format.js";

function figureRows(status) {
  const held = heldOutputs(status);
  const each = (channels, title, text) =>
    channels.map((channel, i) => [
      channels.length > 1 ? `${title}, ${channel.name}` : title,
      (one) => text(one, i, channel),
    ]);
  return [
    ...each(held, "Time to 90 % of a step", ({ rise_time }, i) =>
      rise_time[i] === null ? "never" : `${number(rise_time[i], 3)} s`,
    ),
    ...each(held, "Overshoot", ({ overshoot }, i) => `${(100 * overshoot[i]).toFixed(1)} %`),
    ...each(held, "Worst error under a load", ({ load_error }, i, channel) =>
      quantity(load_error[i], channel, 3),
    ),
    ["Gain margin", ({ gain_margin }) => (gain_margin === null ? "any" : `× ${number(gain_margin, 2)}`)],
    ["Phase margin", ({ phase_margin }) => (phase_margin === null ? "any" : `${number(phase_margin, 2)}°`)],
    ["Peak sensitivity", ({ sensitivity_peak }) => number(sensitivity_peak, 3)],
    ...each(status.inputs, "Input noise, RMS", ({ input_noise }, i, channel) =>
      quantity(input_noise[i], channel, 2),
    ),
  ];
}

// `before` is dashed. The signal is `held` between samples if it is an input.
export function comparison(parent, title, [t, before, after], held) {
  const chart = new Chart(parent, [element("span", { className: "soft" }, title)], {
    height: 180,
    series: [{}, line("soft", { dashed: true, held }), line("blue", { held })],
    scales: { x: { time: false }, y: { range: (_, low, high) => padded(low, high) } },
    axes: [axis({ size: 26, space: 60, values: (_, at) => at.map((t) => `${number(t)} s`) }), valueAxis()],
    cursor: { show: false },
  });
  chart.plot.setData([t, before ?? t.map(() => null), after]);
}

export function showPrediction(status, { running, preview }) {
  const [place, held] = [byId("responses"), heldOutputs(status)];
  const cells = (text) => [running, preview].map((one) => (one ? text(one) : "no model"));
  const rows = figureRows(status).map(([title, text]) => [title, ...cells(text)]);
  const draw = (channels, test, signal, title) => {
    for (const [i, channel] of channels.entries()) {
      const curves = [running, preview].map((one) => one?.[test][signal].map((row) => row[i]));
      comparison(place, `${named(channel)}: ${title(i)}`, [preview.t, ...curves], signal === "u");
    }
  };
  byId("prediction").hidden = false;
  setTable(byId("figures"), [key("present", "soft", true), key("new", "blue")], rows);
  clearCharts(place);
  const { from, to } = preview.step;
  draw(held, "step", "y", (i) => `a step from ${number(from[i], 4)} to ${number(to[i], 4)}`);
  draw(status.inputs, "step", "u", () => "in that step");
  draw(held, "load", "y", () => "a load of 5 % of the input");
}
