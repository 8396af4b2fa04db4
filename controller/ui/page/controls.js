// The buttons and forms that command the rig.

import { byId, element, setText, whenChanged } from "./dom.js";
import { heldOutputs, named, number, parseNumber, range, sentence } from "./format.js";
import { act } from "./reply.js";
import { command, fetchFile, sendProfile } from "./server.js";

const LARGEST_FILE = 2 * 2 ** 20; // bytes, as the server has it
const FORGET =
  "Forget the gain, the model and the setpoint? The model is what tells a loose sensor from a weak plant, " +
  "so check first that each sensor is in place.";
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
  const refusal = await act(byId("go"), async () => {
    const rates = byId("rate")
      .value.split(/[\s;]+/)
      .filter(Boolean);
    const rate = rates.length ? rates.map((text) => parseNumber(text, "the ramp")) : null;
    await command("setpoint", { y: valuesOf("setpoint-fields"), rate, force });
    return "The setpoint is in.";
  });
  byId("force").hidden = !/\bforce\b/.test(refusal);
}

async function holdInput() {
  const blank = inputsOf("manual-fields").every((input) => !input.value.trim());
  const { u } = await command("manual", { u: blank ? null : valuesOf("manual-fields") });
  return `Held at ${u.map((value) => number(value)).join(", ")}.`;
}

async function followProfile() {
  const refusal = await act(byId("follow"), async () => {
    const [file] = byId("profile-file").files;
    if (!file) throw new Error("Choose a file first.");
    if (file.size > LARGEST_FILE)
      throw new Error(`${file.name} is over 2 MB. Keep only the profile's corners.`);
    const table = await file.arrayBuffer().catch(() => {
      throw new Error(`${file.name} has changed or gone since it was chosen. Choose it again.`);
    });
    const choices = { decimal: byId("decimal").value, sheet: byId("sheet").value };
    const reply = await sendProfile(table, { name: file.name, repeat: byId("repeat").checked, ...choices });
    return { ...reply, text: sentence(`Now ${reply.text}`) };
  });
  for (const option of ["decimal", "sheet"]) {
    if (refusal.includes(`--${option}`)) byId(`${option}-choice`).hidden = false;
  }
}

async function download(kind) {
  const { name, content, warnings } = await fetchFile(kind);
  const bytes = Uint8Array.from(atob(content), (character) => character.charCodeAt(0));
  const href = URL.createObjectURL(new Blob([bytes], { type: "application/octet-stream" }));
  element("a", { href, download: name }).click();
  URL.revokeObjectURL(href);
  return { text: `Downloaded ${name}.`, warnings };
}

// The second half of a double click is dropped: it may land on the button that took the first one's place.
function onClick(id, name, fields, news) {
  byId(id).addEventListener("click", (event) => {
    if (event.detail < 2) act(byId(id), async () => news(await command(name, fields)));
  });
}

function onSubmit(id, action) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    action();
  });
}

export function connectControls() {
  onClick("arm", "arm", {}, () => "");
  onClick("resume", "arm", { resume: true }, () => "");
  onClick("reset", "reset", {}, () => "");
  onClick("accept", "accept", {}, (reply) => `Accepted: ${sentence(reply.message)}`);
  onClick("relearn", "relearn", {}, () => "Exploring again.");
  onClick("rollback", "rollback", {}, (reply) =>
    reply.armed ? "The gain before is back." : "Rolled back. No gain runs.",
  );
  onClick("restore", "restore", {}, () => "The dropped gain is back.");
  byId("forget").addEventListener("click", () => {
    if (!confirm(FORGET)) return;
    act(byId("forget"), () => command("forget").then(() => "The gain and the model are forgotten."));
  });
  onSubmit("setpoint", () => goToSetpoint(false));
  onSubmit("manual", () => act(byId("hold"), holdInput));
  onSubmit("profile", followProfile);
  byId("force").addEventListener("click", () => goToSetpoint(true));
  // Force is offered for the value that was refused, and for no other.
  byId("setpoint").addEventListener("input", () => byId("force").setAttribute("hidden", ""));
  for (const button of byId("downloads").querySelectorAll("button")) {
    button.addEventListener("click", () => act(button, () => download(button.value), "download"));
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

export function showControls(status) {
  showFields("setpoint-fields", heldOutputs(status), status.working_range ?? []);
  showFields("manual-fields", status.inputs, [status.limits.u_min, status.limits.u_max]);
  if (status.inputs.length === 1) inputsOf("manual-fields")[0].placeholder ||= "as it is now";
  for (const [i, input] of inputsOf("setpoint-fields").entries()) {
    input.placeholder = status.setpoint ? `now ${number(status.setpoint[i])}` : "";
  }
  const { source, grade, evidence } = status.gain;
  const facts = [
    SOURCES[source],
    source !== "none" && grade,
    evidence.speed && `speed ${number(evidence.speed, 2)}`,
  ];
  setText(byId("gain"), `${facts.filter(Boolean).join(", ")}.`);
  const { updates, message } = status.adaptation;
  setText(byId("adaptation"), `Adaptation, ${updates} update(s): ${sentence(message)}`);
  const wouldStop = status.earlier === "none" && !["idle", "manual", "fault"].includes(status.state);
  setText(byId("rollback"), wouldStop ? "Roll back and stop" : "Roll back");
  byId("restore").hidden = status.dropped === null;
  byId("forget").hidden = status.state !== "idle" || (source === "none" && status.guard !== "model");
  byId("go").classList.toggle("primary", status.state === "regulating");
}
