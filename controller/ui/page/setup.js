// From a bare plant, or from a rig file, to an idle daemon. The ordinary page then takes over.

import { byId, element, setText } from "./dom.js";
import { number, parseNumber, sentence } from "./format.js";
import { act, clearReplies, say } from "./reply.js";
import { setUp } from "./server.js";
import { typedNames, UNSAFE } from "./words.js";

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
const OF_OUTPUTS = Object.keys(LABELS).filter((key) => key !== "period" && !OF_INPUTS.includes(key));
const NAMES = ["inputs", "outputs"];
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
let isStopped = false; // since the last press of another button, whose steps then take no plant

// While a plant is being chosen, there is no rig file whose keys could be meant.
const keyless = (text) =>
  byId("choice").hidden ? text : text.replace(/\bplant\.(?=port|baud|endpoint)/g, "the ");

const ask = (step, fields) =>
  setUp(step, { place, ...fields }).catch(({ message }) => Promise.reject(new Error(keyless(message))));

function field(key, value) {
  const control =
    key === "roles"
      ? element("select", {}, ...ROLES.map((role) => new Option(role)))
      : element("input", { autocomplete: "off", placeholder: OPTIONAL.test(key) ? "optional" : "" });
  Object.assign(control, { name: key, value: value ?? "", ...(NAMES.includes(key) && { maxLength: 200 }) });
  const label = element("label", { className: "field" }, element("span", {}, LABELS[key]), control);
  label.dataset.says = key;
  return label;
}

function showForm(usual) {
  byId("timing").replaceChildren(field("period", usual.period?.[0]));
  for (const keys of [OF_INPUTS, OF_OUTPUTS]) {
    const channel = (_, i) => {
      const title = `${keys === OF_INPUTS ? "Input" : "Output"} ${i + 1}`;
      const fields = keys.map((key) => field(key, usual[key]?.[i]));
      return element("div", { className: "channel" }, element("b", {}, title, element("output")), ...fields);
    };
    byId(keys[0]).replaceChildren(...usual[keys[0]].map(channel));
  }
  for (const role of named("roles").slice(usual.inputs.length)) {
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
  throw new Error(why);
}

const named = (key) => [...document.getElementsByName(key)];

function valueIn(control, what) {
  const text = control.parentNode.hidden ? "" : control.value.trim();
  if (control.name === "roles") return text;
  if (NAMES.includes(control.name)) {
    typedNames.add(text);
    const namesakes = NAMES.flatMap(named).filter(({ value }) => value.trim() === text);
    if (text && namesakes[0] === control && !/[\p{C}\p{Z}]/u.test(text.replaceAll(" ", ""))) return text;
    refuse(control, "Give each input and output a name of its own, with no tab or invisible character.");
  }
  if (!text && OPTIONAL.test(control.name)) return null;
  try {
    return control.parentNode.hidden ? undefined : parseNumber(text, what);
  } catch (error) {
    refuse(control, error.message);
  }
}

// The fields of the channels in some parts of the form, as a list for each key.
function answers(selector) {
  const lists = {};
  for (const channel of document.querySelectorAll(selector)) {
    const control = (key) => channel.querySelector(`[name=${key}]`);
    const name = (control("inputs") ?? control("outputs"))?.value.trim();
    const label = (key) => `“${LABELS[key]}”${name ? ` of ${name}` : ""}`;
    const values = {};
    for (const one of channel.querySelectorAll("[name]")) {
      const value = valueIn(one, label(one.name));
      values[one.name] = value ?? Number.NaN; // which is in any order
      lists[one.name] ??= [];
      if (value !== undefined) lists[one.name].push(value);
    }
    for (const [low, high, mayEqual] of ORDER) {
      if (mayEqual ? values[low] > values[high] : values[low] >= values[high]) {
        refuse(
          control(low),
          `${label(low)} must ${mayEqual ? "not be above" : "be below"} “${LABELS[high]}”.`,
        );
      }
    }
  }
  return { ...lists, period: lists.period[0] };
}

function refuseLimitsPassed(readings, form) {
  for (const [j, name] of form.outputs.entries()) {
    const [y, low, high] = [readings, form.y_min, form.y_max].map((list) => list[j] ?? Number.NaN);
    if (y < low || y > high) {
      const key = y < low ? "y_min" : "y_max";
      const past = `${name} reads ${number(y)}, which is already past “${LABELS[key]}”`;
      refuse(named(key)[j], `${past}. Move that limit, or check the sensor and let the rig come to rest.`);
    }
  }
}

const typedSafe = () => String(named("u_safe").map(({ value }) => value));

async function read() {
  const { period, u_safe } = answers("#timing, #inputs .channel");
  applied = typedSafe();
  const { y } = await ask("read", { period, u_safe });
  if (y.length && !isStopped) say(byId("stop-reply"), ""); // the plant is held again
  return y;
}

function review(verdict, { text, moves = [], played, flaw, ending, ended, exists }) {
  setText(byId("verdict"), verdict);
  const unsafe = ended && !ended.is_safe && UNSAFE;
  const troubles = [flaw, unsafe, ending && `The daemon has ended. Its last line was: ${ending}`];
  say(byId("trouble"), troubles.filter(Boolean).join("\n"), flaw || unsafe ? "refused" : "");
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
  clearReplies(byId("review"));
  byId("review").scrollIntoView();
}

async function stop() {
  isStopped = true;
  const { safe_input, ended } = await ask("stop");
  if (!safe_input && ended && !ended.is_safe) throw new Error(`The daemon has ended. ${UNSAFE}`);
  const idle = ended ? "The daemon had ended already." : "No plant has been sent an input.";
  const how = safe_input === "confirmed" ? "taken" : "been sent";
  return { news: `Stopped. ${safe_input ? `The plant has ${how} its safe input.` : idle}` };
}

// One step at a time. Stop is not among these buttons.
function on(id, action) {
  byId(id).addEventListener("click", async (click) => {
    click.preventDefault();
    isStopped = false;
    clearReplies(document.querySelector("header"));
    const buttons = document.querySelectorAll("main button");
    for (const button of buttons) button.disabled = true;
    await act(byId(id), action);
    for (const button of buttons) button.disabled = false;
  });
}

on("connect", async () => {
  place = byId("plant").value || byId("place").value.trim();
  byId("form").hidden = byId("review").hidden = true;
  if (!place) refuse(byId("place"), "Type a port or an endpoint, or choose a plant from the list.");
  const { usual } = await ask("find");
  showForm(usual);
  if (usual.u_safe && !isStopped) await read(); // known only of a TCLab and of a simulated rig
});
on("read", read);
on("check", async () => {
  const readings = await read(); // first, since the input before may not have been safe
  checked = answers(".channel");
  if (!checked.roles.includes("held")) throw new Error("Give one output the role “held”.");
  refuseLimitsPassed(readings, checked);
  review("Before you start", await ask("review", checked));
});
on("start", async () => {
  try {
    if (checked) await ask("write", { ...checked, replace: byId("replace").checked });
    if (!isStopped) await ask("start");
  } catch (error) {
    byId("replacing").hidden = !(checked && (await ask("review", checked)).exists);
    throw error;
  }
  location.reload();
});
byId("stop").addEventListener("click", () => act(byId("stop"), stop, "stop"));
addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && byId("stop").click());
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
    const { wanted, readings } = await ask("look");
    if (!wanted) return location.reload();
    if (!file) await offer();
    for (const [j, reading] of byId("outputs").querySelectorAll("output").entries()) {
      setText(reading, j < readings?.y.length ? ` reads ${number(readings.y[j])}` : "");
    }
    const sent = readings?.live
      ? `The plant is sent ${readings.u.join(", ")}.${applied === typedSafe() ? "" : " Apply the new value."}`
      : "The plant is sent no input.";
    setText(byId("reading"), readings?.trouble ? sentence(keyless(readings.trouble)) : sent);
  } catch (error) {
    lost = sentence(error.message);
  }
  setText(byId("stale"), lost);
  byId("stale").hidden = !lost;
  setTimeout(look, LOOK_EVERY_MS);
}

look();
