// From a bare plant, or from a rig file, to an idle daemon. The ordinary page then takes over.

import { byId, element, setText } from "./dom.js";
import { number, parseNumber, sentence } from "./format.js";

const LOOK_EVERY_MS = 400;
// By the rig file's keys.
const LABELS = {
  period: "Period, in seconds",
  inputs: "Name",
  outputs: "Name",
  roles: "Role",
  u_min: "Least input",
  u_max: "Greatest input",
  u_safe: "Safe input",
  setpoint_min: "Least setpoint",
  setpoint_max: "Greatest setpoint",
  y_min: "Fault below",
  y_max: "Fault above",
  keep_min: "Keep above",
  keep_max: "Keep below",
};
const OF_INPUTS = ["inputs", "u_min", "u_max", "u_safe"];
const OF_OUTPUTS = [
  "outputs",
  "roles",
  "setpoint_min",
  "setpoint_max",
  "y_min",
  "y_max",
  "keep_min",
  "keep_max",
];
const ROLES = ["held", "free", "disturbance", "monitor"];
const OPTIONAL = /^(y|keep)_/;
// Each must be below the next, or may equal it where marked.
const ORDER = [
  ["u_min", "u_max"],
  ["u_min", "u_safe", true],
  ["u_safe", "u_max", true],
  ["y_min", "y_max"],
  ["setpoint_min", "setpoint_max"],
  ["y_min", "setpoint_min"],
  ["setpoint_max", "y_max"],
  ["y_min", "keep_min"],
  ["keep_max", "y_max"],
  ["keep_min", "setpoint_min", true],
  ["setpoint_max", "keep_max", true],
];
let file = "";
let place = ""; // of the plant that the form is for
let applied = null; // the safe input that the plant was sent, as it was typed
let checked = null; // the answers under review; null for a file that is there already

async function ask(step, fields = {}) {
  const lost = () => Promise.reject(new Error("This page has lost `etaloop ui`. Check that it runs."));
  const response = await fetch(`setup?step=${step}`, { method: "POST", body: JSON.stringify(fields) }).catch(
    lost,
  );
  const reply = response.ok ? await response.json() : { error: await response.text() };
  if (!reply.ok) throw new Error(reply.error);
  return reply;
}

const inPageWords = (text) =>
  text
    .replace(/ Start it \(a software.*/, " Check that it runs, and that this is its endpoint.")
    .replace(/\bplant\.(port|baud|endpoint|timeout)\b/g, "the $1")
    .replace(/\b(?:\w+\.(?=\w))?(\w+)/g, (all, key) =>
      /[._]/.test(all) && LABELS[key] ? `“${LABELS[key]}”` : all,
    );

async function act(control, action) {
  const reply = control.closest("section").querySelector(".reply[role]");
  const say = (text, tone) => Object.assign(reply, { textContent: text, className: `reply ${tone}` });
  const buttons = [...document.querySelectorAll("button")];
  for (const button of buttons) button.disabled = true;
  say("Working…", "waiting");
  try {
    await action();
    say("", "");
  } catch (error) {
    const hasFields = !byId("choice").hidden && !error.isOwn;
    say(`Not done: ${sentence(hasFields ? inPageWords(error.message) : error.message)}`, "refused");
  }
  for (const button of buttons) button.disabled = false;
}

function field(key, value) {
  const isText = key === "inputs" || key === "outputs";
  const control =
    key === "roles"
      ? element("select", {}, ...ROLES.map((role) => new Option(role)))
      : element("input", { autocomplete: "off", placeholder: OPTIONAL.test(key) ? "optional" : "" });
  Object.assign(control, { name: key, value: value ?? "", ...(isText && { maxLength: 200 }) });
  return element("label", { className: "field" }, element("span", {}, LABELS[key]), control);
}

function showForm(usual) {
  byId("timing").replaceChildren(field("period", usual.period?.[0]));
  for (const keys of [OF_INPUTS, OF_OUTPUTS]) {
    const channel = (_, i) => {
      const title = element(
        "b",
        {},
        `${keys === OF_INPUTS ? "Input" : "Output"} ${i + 1}`,
        element("output"),
      );
      return element(
        "div",
        { className: "channel" },
        title,
        ...keys.map((key) => field(key, usual[key]?.[i])),
      );
    };
    byId(keys[0]).replaceChildren(...usual[keys[0]].map(channel));
  }
  for (const role of [...document.getElementsByName("roles")].slice(usual.inputs.length)) {
    if (role.value === "held") role.value = "monitor";
  }
  byId("form").hidden = false;
  edited();
}

function edited() {
  byId("review").hidden = true;
  for (const channel of byId("outputs").children) {
    const role = channel.querySelector("select").value;
    for (const { name, parentNode } of channel.querySelectorAll("input")) {
      parentNode.hidden = /^setpoint/.test(name)
        ? role !== "held"
        : /^keep/.test(name) && role === "disturbance";
    }
  }
}

function refuse(control, why) {
  control.focus();
  throw Object.assign(new Error(why), { isOwn: true });
}

// The fields of the channels in some parts of the form, as a list for each key.
function answers(selector) {
  const lists = {};
  for (const channel of document.querySelectorAll(selector)) {
    const controls = Object.fromEntries(
      [...channel.querySelectorAll("[name]")].map((one) => [one.name, one]),
    );
    const name = (controls.inputs ?? controls.outputs)?.value.trim();
    const values = {};
    for (const [key, control] of Object.entries(controls)) {
      const text = control.parentNode.hidden ? "" : control.value.trim();
      lists[key] ??= [];
      if (key === "inputs" || key === "outputs" || key === "roles") {
        if (
          key !== "roles" &&
          (!text || lists[key].includes(text) || /[\p{C}\p{Z}]/u.test(text.replaceAll(" ", "")))
        ) {
          refuse(control, `Give each of the ${key} a name of its own, with no tab or invisible character.`);
        }
        lists[key].push(text);
      } else if (!text && OPTIONAL.test(key)) lists[key].push(null);
      else if (!control.parentNode.hidden) {
        try {
          values[key] = parseNumber(text, `“${LABELS[key]}”${name ? ` of ${name}` : ""}`);
        } catch (error) {
          refuse(control, error.message);
        }
        lists[key].push(values[key]);
      }
    }
    if (values.period < 1e-5 || values.period > 3600)
      refuse(controls.period, "The period is from 0.00001 to 3600 s.");
    for (const [low, high, mayEqual] of ORDER) {
      if (mayEqual ? values[low] > values[high] : values[low] >= values[high]) {
        refuse(
          controls[low],
          `“${LABELS[low]}” of ${name} must ${mayEqual ? "not be above" : "be below"} “${LABELS[high]}”.`,
        );
      }
    }
  }
  return { ...lists, place, period: lists.period[0] };
}

const typedSafe = () => [...document.getElementsByName("u_safe")].map(({ value }) => value).join(";");

async function read() {
  const { period, u_safe } = answers("#timing, #inputs .channel");
  applied = typedSafe();
  await ask("read", { place, period, u_safe });
}

function review(verdict, { text, moves = [], played, flaw, ending, exists }) {
  setText(byId("verdict"), verdict);
  setText(byId("trouble"), flaw ?? (ending ? `The daemon has ended: ${ending}` : ""));
  setText(byId("text"), text ?? "");
  setText(
    byId("played"),
    played ? `The plant is a simulated ${played}, which is sped up if it is slow.` : "",
  );
  setText(byId("start"), checked ? `Write ${file} and start` : "Start it");
  byId("moves").replaceChildren(...moves.map((line) => element("li", {}, line)));
  byId("survey").hidden = !moves.length;
  byId("sound").hidden = byId("start").hidden = Boolean(flaw);
  byId("anew").hidden = Boolean(checked);
  byId("replacing").hidden = !exists;
  byId("replace").checked = byId("review").hidden = false;
  setText(byId("review").lastElementChild, "");
  byId("review").scrollIntoView();
}

function on(id, event, action, control = id) {
  byId(id).addEventListener(event, (happened) => {
    happened.preventDefault();
    act(byId(control), action);
  });
}

on("find", "submit", async () => {
  place = byId("plant").value || byId("place").value.trim();
  byId("form").hidden = byId("review").hidden = true;
  applied = null;
  if (!place) refuse(byId("place"), "Type a port or an endpoint, or choose a plant from the list.");
  const { usual } = await ask("find", { place });
  showForm(usual);
  if (usual.u_safe) await read(); // known only of a TCLab and of a simulated rig
});
on("read", "click", read);
on(
  "form",
  "submit",
  async () => {
    if (applied !== null && applied !== typedSafe()) await read(); // the one before may not have been safe
    checked = answers(".channel");
    if (!checked.roles.includes("held")) throw new Error("Give one output the role “held”.");
    review("Before you start", await ask("review", checked));
  },
  "check",
);
on("start", "click", async () => {
  try {
    if (checked) await ask("write", { ...checked, replace: byId("replace").checked });
    await ask("start");
  } catch (error) {
    byId("replacing").hidden = !(checked && (await ask("review", checked)).exists);
    throw error;
  }
  location.reload();
});
byId("form").addEventListener("input", edited);
byId("plant").addEventListener("change", () => {
  byId("typed").hidden = Boolean(byId("plant").value);
  byId("form").hidden = byId("review").hidden = true;
});
byId("anew").addEventListener("click", () => {
  byId("choice").hidden = false;
  byId("review").hidden = true;
});

async function offer() {
  const offered = await ask("offer");
  const group = (label, places) =>
    element("optgroup", { label }, ...places.map(([place, words]) => new Option(words, place)));
  const ports = Object.entries(offered.ports).map(([port, note]) => [port, `${port} ${note}`]);
  byId("plant").replaceChildren(
    group("A board or a TCLab, or a program", [...ports, ["", "A port or an endpoint that I type"]]),
    group("A simulated rig", Object.entries(offered.simulated)),
  );
  byId("typed").hidden = ports.length > 0;
  file = offered.file;
  if (offered.text || offered.flaw) review(`${file} is here, and no daemon runs it`, offered);
  else byId("choice").hidden = false;
}

async function look() {
  let lost = "";
  try {
    const { wanted, readings } = await ask("look", { place });
    if (!wanted) return location.reload();
    if (!file) await offer();
    for (const [j, reading] of byId("outputs").querySelectorAll("output").entries()) {
      setText(reading, j < readings?.y.length ? ` reads ${number(readings.y[j])}` : "");
    }
    const sent = readings?.live
      ? `The plant is sent ${readings.u.join(", ")}.${applied === typedSafe() ? "" : " Apply the new value."}`
      : "The plant is sent no input.";
    setText(byId("reading"), readings?.trouble ? sentence(inPageWords(readings.trouble)) : sent);
  } catch (error) {
    lost = sentence(error.message);
  }
  setText(byId("stale"), lost);
  byId("stale").hidden = !lost;
  setTimeout(look, LOOK_EVERY_MS);
}

look();
