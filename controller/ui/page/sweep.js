// A sweep: starting and ending it, its progress, and what it measured.

import { bode, responsesOf } from "./bode.js";
import { byId, element, setText, whenChanged } from "./dom.js";
import { clock, duration, heldOutputs, parseNumber, quantity, sentence } from "./format.js";
import { act } from "./reply.js";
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
  element("p", { className: "reply" }),
];
byId("sweep").append(element("h2", {}, "Sweep"), state, done, buttons, options, reply, found);
let charts = [];

async function begin() {
  const given = fields.map(({ name, value }) => {
    const typed = value.split(/[\s;]+/).filter(Boolean);
    const numbers = typed.map((text) => parseNumber(text, name));
    return [name, numbers.length > 1 ? numbers : numbers[0]];
  });
  await command("sweep", Object.fromEntries(given));
  return "";
}

// The second half of a double click may land on the button that took the first one's place.
start.addEventListener("click", ({ detail }) => detail < 2 && act(start, begin));
const cancel = () => command("sweep", { cancel: true }).then(() => "");
end.addEventListener("click", ({ detail }) => detail < 2 && act(end, cancel));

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

// `swept` and `present` name gains. A page that was opened later may not know the first.
function outdatedText({ state, gain }, result, swept, present) {
  if (swept && present && swept !== present) return "The gain that was measured no longer runs.";
  if (state !== "regulating") return "The gain that was measured is not regulating now.";
  return (swept && present) || gain.tick <= result.tick
    ? ""
    : "A gain has been started since, so these may not be its margins.";
}

function showResult(result) {
  const cell = (one, name, text) => {
    if (!one) return "no model";
    return one[name] !== null
      ? text(one[name])
      : one.sensitivity_peak === null
        ? "not measured"
        : "none found";
  };
  const row = (tag, title, cells) =>
    element("tr", {}, element("th", {}, title), ...cells.map((text) => element(tag, {}, text)));
  margins.replaceChildren(
    row("th", "", ["measured", "model"]),
    ...MARGINS.map(([title, ...how]) => row("td", title, [cell(result, ...how), cell(result.model, ...how)])),
  );
  warnings.replaceChildren(...result.warnings.map((text) => element("li", {}, `Warning: ${sentence(text)}`)));
  const responses = responsesOf(result);
  choice.replaceChildren(...responses.map(([title]) => element("option", {}, title)));
  choice.onchange = () => {
    for (const chart of charts) chart.remove();
    charts = bode(plots, result, responses[choice.selectedIndex]);
  };
  choice.onchange();
}

export function showSweep(frame, result, swept, present) {
  const { status } = frame;
  const runs = status.sweep?.state === "running";
  start.hidden = options.hidden = runs;
  end.hidden = done.hidden = !runs;
  start.disabled = status.state !== "regulating" || Boolean(status.profile || status.ramp);
  done.value = status.sweep?.progress ?? 0;
  setText(state, stateText(frame, result));
  found.hidden = !result;
  if (!result) return;
  setText(outdated, outdatedText(status, result, swept, present));
  whenChanged(found, result.name, () => showResult(result));
}
