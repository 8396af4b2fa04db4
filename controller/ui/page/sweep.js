// A sweep: starting and ending it, its progress, and what it measured.

import { bode, isMeasured, responsesOf } from "./bode.js";
import { byId, element, setItems, setTable, setText } from "./dom.js";
import { clock, duration, heldOutputs, parseNumbers, quantity, sentence } from "./format.js";
import { onPress, warning } from "./reply.js";
import { command } from "./server.js";

const OPTIONS = {
  f_min: "Lowest frequency (f_min), Hz",
  f_max: "Highest frequency (f_max), Hz",
  amplitude: "Amplitude, RMS for each input",
};
const MARGINS = [
  ["Gain margin", "gain_margin", (value) => `× ${value.toFixed(2)}`],
  ["Phase margin", "phase_margin", (value) => `${value.toFixed(0)}°`],
  ["Peak sensitivity", "sensitivity_peak", (value) => value.toFixed(2)],
];

const fields = Object.keys(OPTIONS).map((name) => element("input", { name, placeholder: "automatic" }));
const labels = fields.map((one) => element("label", { className: "field" }, OPTIONS[one.name], one));
const options = element("details", {}, element("summary", { className: "soft" }, "Options"), ...labels);
const [start, end] = ["Start a sweep", "End the sweep"].map((text) => element("button", {}, text));
const [state, outdated] = ["sweep-state", "sweep-outdated"].map((id) => element("p", { id, role: "status" }));
const [done, margins, warnings] = [element("progress"), element("table"), element("ul")];
const [choice, plots] = [element("select", { ariaLabel: "Response" }), element("div", { id: "bode" })];
const found = element("div", {}, outdated, margins, warnings, choice, plots);
const [buttons, reply] = [
  element("div", { className: "row" }, start, end),
  element("p", { className: "reply", role: "alert" }),
];
byId("sweep").append(element("h2", {}, "Sweep"), state, done, buttons, options, reply, found);
let drawn = null;

function begin() {
  const given = fields.map(({ name, value }) => {
    const numbers = parseNumbers(value, name);
    return [name, numbers?.length > 1 ? numbers : numbers?.[0]];
  });
  return command("sweep", Object.fromEntries(given));
}

onPress(start, begin);
onPress(end, () => command("sweep", { cancel: true }));

function stateText({ status, ticks_per_second }, result) {
  const { sweep, period } = status;
  if (sweep?.state === "running") {
    const pace = status.lockstep && ticks_per_second ? ticks_per_second * period : 1;
    const left = duration(Math.ceil(sweep.seconds_left / pace));
    return `Sweeping: ${sweep.message}. About ${left} left. Any command that changes something ends it.`;
  }
  const at = heldOutputs(status).map((one, i) => `${one.name} at ${quantity(result?.setpoint?.[i], one)}`);
  return [
    sweep?.state === "ended" ? sentence(sweep.message.replace(/^the/, "The")) : "",
    result
      ? `Measured from ${clock(result.tick * period)} for ${duration(result.seconds)}, with ${at.join(", ")}.`
      : "",
    sweep ? "" : "A sweep adds a small test signal to the input, and measures the loop's real margins.",
    start.disabled ? "To sweep, the rig must be regulating at a steady setpoint." : "",
  ].join(" ");
}

function outdatedText({ state, gain }, result) {
  if (gain.id !== result.gain_id) return "The gain that was measured no longer runs.";
  return state === "regulating" ? "" : "The gain that was measured is not regulating now.";
}

function cell(one, name, text) {
  if (!one) return "no model";
  if (one[name] !== null) return text(one[name]);
  return one.sensitivity_peak === null ? "not measured" : "none found";
}

function showResult(result) {
  const rows = MARGINS.map(([title, ...how]) => [title, cell(result, ...how), cell(result.model, ...how)]);
  setTable(margins, ["measured", "model"], rows);
  setItems(warnings, result.warnings.map(warning));
  const responses = responsesOf(result);
  const first = responses.find((response) => isMeasured(result, response));
  choice.replaceChildren(...responses.map((one) => element("option", { selected: one === first }, one[0])));
  choice.onchange = () => bode(plots, result, responses[choice.selectedIndex]);
  choice.onchange();
}

export function showSweep(frame, result) {
  const { status } = frame;
  const runs = status.sweep?.state === "running";
  start.hidden = options.hidden = runs;
  end.hidden = done.hidden = !runs;
  start.disabled = status.state !== "regulating" || Boolean(status.profile || status.ramp);
  done.value = status.sweep?.progress ?? 0;
  setText(state, stateText(frame, result));
  found.hidden = !result;
  if (!result) return;
  setText(outdated, outdatedText(status, result));
  if (result !== drawn) showResult(result);
  drawn = result;
}
