// What the model predicts for a new gain, beside the present one: figures, a step and a load.

import { axis, Chart, key, line, padded, valueAxis } from "./chart.js";
import { byId, element } from "./dom.js";
import { heldOutputs, named, number, quantity } from "./format.js";

let charts = [];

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

function showFigures(status, { running, preview }) {
  const head = element("tr", {}, element("th"), element("th", {}, key("present", "soft", true)));
  head.append(element("th", {}, key("new", "blue")));
  const rows = figureRows(status).map(([title, text]) => {
    const cells = [running, preview].map((one) => element("td", {}, one ? text(one) : "no model"));
    return element("tr", {}, element("th", { scope: "row" }, title), ...cells);
  });
  byId("figures").replaceChildren(head, ...rows);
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
  return chart;
}

function response(title, { running, preview }, rowsOf, i, held) {
  const column = (one) => one && rowsOf(one).map((row) => row[i]);
  return comparison(byId("responses"), title, [preview.t, column(running), column(preview)], held);
}

export function showPrediction(status, reply) {
  byId("prediction").hidden = false;
  showFigures(status, reply);
  for (const chart of charts) chart.remove();
  const held = heldOutputs(status);
  const { step } = reply.preview;
  charts = [
    ...held.map((channel, i) => {
      const title = `${named(channel)}: a step from ${number(step.from[i], 4)} to ${number(step.to[i], 4)}`;
      return response(title, reply, (one) => one.step.y, i, false);
    }),
    ...status.inputs.map((c, i) =>
      response(`${named(c)}: in that step`, reply, (one) => one.step.u, i, true),
    ),
    ...held.map((c, i) =>
      response(`${named(c)}: a load of 5 % of the input`, reply, (one) => one.load.y, i, false),
    ),
  ];
}
