// The buttons and forms that command the rig.

import { byId, element, setText, whenChanged } from "./dom.js";
import { heldOutputs, named, number, parseNumber, parseNumbers, range, ranges, sentence } from "./format.js";
import { discards, inputsByHand, setpointOf, speedNote } from "./guide.js";
import { onPress } from "./reply.js";
import { command, fetchFile } from "./server.js";

const DISCARD =
  "Discard the gain, and move the rig to learn a new one? If learning is stopped, the gain comes back.";
const RELEARN = "Leave the setpoint, and move the rig to learn a new gain?";
const FORGET =
  "Forget the gain, the model and the setpoint? The model is what tells a loose sensor from a weak plant, " +
  "so check first that each sensor is in place.";
const AIMS = { regulating: "Set to hold", idle: "Once resumed, it will hold" };
const SOURCES = {
  none: "None yet",
  start: "The start gain",
  learned: "Learned",
  operator: "Set by an operator",
  gentle: "A gentler gain, since the loop swung",
};

const inputsOf = (id) => [...byId(id).querySelectorAll("input")];
const valuesOf = (id) => inputsOf(id).map((input) => parseNumber(input.value, input.dataset.name));

async function goToSetpoint(force) {
  byId("force").hidden = true;
  const [y, rate] = [valuesOf("setpoint-fields"), parseNumbers(byId("rate").value, "the ramp")];
  await command("setpoint", { y, rate, force }).catch((error) => {
    byId("force").hidden = !error.message.endsWith("(`setpoint --force`).");
    throw error;
  });
}

function holdInput() {
  const blank = inputsOf("manual-fields").every((input) => !input.value.trim());
  return command("manual", { u: blank ? null : valuesOf("manual-fields") });
}

async function download(kind) {
  const { name, content, warnings } = await fetchFile(kind);
  const bytes = Uint8Array.from(atob(content), (character) => character.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  element("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
  return { news: `Downloaded ${name}.`, warnings };
}

// Where Resume is on offer too, a slip must not start a survey.
function beforeArming(status) {
  if (discards(status)) return DISCARD + speedNote(status);
  return status.learns && !["none", "start"].includes(status.gain.source) && RELEARN + speedNote(status);
}

export function connectControls(statusNow) {
  const questions = {
    arm: () => beforeArming(statusNow()),
    relearn: () => RELEARN + speedNote(statusNow()),
    forget: () => FORGET,
  };
  for (const name of ["arm", "reset", "accept", "relearn", "rollback", "restore", "forget"]) {
    onPress(byId(name), () => command(name), { question: questions[name] });
  }
  onPress(byId("resume"), () => command("arm", { resume: true }));
  onPress(byId("restart"), () => location.reload());
  onPress(byId("hold"), holdInput);
  onPress(byId("go"), () => goToSetpoint(false));
  onPress(byId("force"), () => goToSetpoint(true));
  // Force is offered for the value that was refused, and for no other.
  byId("setpoint").addEventListener("input", () => byId("force").setAttribute("hidden", ""));
  for (const button of byId("downloads").querySelectorAll("button")) {
    onPress(button, () => download(button.value), { kind: "download" });
  }
}

function showFields(id, channels, [low, high]) {
  whenChanged(byId(id), [channels, low, high], () => {
    const fields = channels.map((channel, i) => {
      const input = element("input", { autocomplete: "off" });
      input.dataset.name = channel.name;
      if (low?.[i] >= 0) input.inputMode = "decimal"; // such a keypad may have no minus
      const hint = low ? [element("small", {}, range(low[i], high[i], channel))] : [];
      return element("label", { className: "field" }, element("span", {}, named(channel), ...hint), input);
    });
    byId(id).replaceChildren(...fields);
  });
}

export function showControls({ status, downloads }) {
  const aims = status.setpoint && status.gain.source !== "none" && !status.profile && AIMS[status.state];
  setText(byId("setpoint-now"), aims ? `${aims} ${setpointOf(status)}.` : "");
  setText(byId("profile-now"), status.profile ? "A profile is being followed." : "");
  setText(byId("manual-now"), status.state === "manual" ? `Holding ${inputsByHand(status)}.` : "");
  setText(byId("downloads-now"), downloads.map((stage) => `${stage}…`).join(" "));
  showFields("setpoint-fields", heldOutputs(status), status.gain.partial_range ?? status.working_range ?? []);
  showFields("manual-fields", status.inputs, [status.limits.u_min, status.limits.u_max]);
  if (status.inputs.length === 1) inputsOf("manual-fields")[0].placeholder ||= "as it is now";
  for (const [i, input] of inputsOf("setpoint-fields").entries()) {
    input.placeholder = status.setpoint ? `now ${number(status.setpoint[i])}` : "";
  }
  const { source, grade, evidence, partial_range } = status.gain;
  const facts = [
    SOURCES[source],
    source !== "none" && grade,
    evidence.speed && `speed ${number(evidence.speed, 2)}`,
  ];
  const gap = partial_range
    ? ` It covers only ${ranges(status, partial_range)}. Learn again for the whole range.`
    : "";
  setText(byId("gain"), `${facts.filter(Boolean).join(", ")}.${gap}`);
  const { updates, message } = status.adaptation;
  setText(
    byId("adaptation"),
    `${sentence(message)}${updates ? ` Updates of the gain so far: ${updates}.` : ""}`,
  );
  const armed = !["idle", "manual", "fault"].includes(status.state);
  setText(byId("rollback"), armed && status.earlier === "none" ? "Roll back and stop" : "Roll back");
  byId("rollback").disabled = status.earlier === null;
  byId("relearn").disabled = !armed && !(status.state === "idle" && status.dropped);
  for (const button of byId("downloads").querySelectorAll("button:not([value=report])")) {
    button.disabled = source === "none";
  }
  byId("restore").hidden = status.dropped === null;
  byId("forget").hidden = status.state !== "idle" || (source === "none" && status.guard !== "model");
  byId("go").classList.toggle("primary", status.state === "regulating");
}
