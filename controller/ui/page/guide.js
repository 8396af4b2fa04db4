// The state in words, and what to do next.

import { byId, setItems, setText } from "./dom.js";
import { clock, duration, heldOutputs, listed, number, quantity, ranges, sentence } from "./format.js";
import { typedNames, UNSAFE } from "./words.js";

const BUTTONS = ["resume", "arm", "accept", "reset", "restart"];
const SPED_UP = 1.5; // times real time
const NEAR = 0.05; // of the working range, or else of the limits

const workingRange = (status) => ranges(status, status.working_range);
const held = (status, values) => listed(heldOutputs(status), (c, i) => `at ${quantity(values?.[i], c)}`);
export const setpointOf = (status) => held(status, status.setpoint);
export const inputsByHand = ({ inputs, manual }) => listed(inputs, (c, i) => `at ${quantity(manual[i], c)}`);
const readings = (status) => heldOutputs(status).map(({ index }) => status.y?.[index]);

const rates = (status, values) =>
  heldOutputs(status)
    .flatMap((channel, i) => (values[i] ? `${quantity(values[i], channel, 2)} per second` : []))
    .join(" and ");

export function speedNote({ gain, speed }) {
  const now = gain.evidence.speed;
  return now && now !== speed
    ? ` The new gain is tuned for the rig file's speed of ${number(speed, 2)}, not the present ${number(now, 2)}.`
    : "";
}

// Whether a plain `arm` sets a gain aside.
export const discards = ({ learns, gain, dropped }) =>
  learns && ((gain.source !== "none" && !gain.is_first) || ["learned", "gentle"].includes(dropped));

function resuming(status) {
  if (status.not_armed) return "The saved gain has not been run, as told below. Mend that, then resume.";
  const gain = status.gain.source === "none" ? "that was dropped" : "at hand";
  const pace = rates(status, status.rate_limit);
  const goal = status.setpoint ? `, and hold ${setpointOf(status)}${pace && `, moving at ${pace}`}` : "";
  return `Resume to regulate with the gain ${gain}${goal}.`;
}

const hasGain = (status) => status.gain.source !== "none" || status.dropped !== null;
const wasTakenOut = (status) => status.rollback !== null;

function nextFromIdle(status) {
  if (wasTakenOut(status))
    return "A gain was taken out, as told below. Resume only once the cause is mended.";
  if (!status.learns) return "When you arm it, the start gain regulates. Nothing is learned.";
  if (hasGain(status)) return resuming(status);
  const where = status.working_range ? `cover ${workingRange(status)}` : "add a test signal to the input";
  return `When you arm it, etaloop will ${where}, learn a controller, and switch to that by itself.`;
}

function isThere(status) {
  const { y_min, y_max } = status.limits;
  return heldOutputs(status).every(({ index }, i) => {
    const [low, high] = status.working_range?.map((row) => row[i]) ?? [y_min?.[index], y_max?.[index]];
    const [turn, error] = [status.wrap[index], status.y?.[index] - status.setpoint[i]];
    const span = (high ?? NaN) - (low ?? NaN) || turn || Math.abs(status.setpoint[i]);
    return Math.abs(error - (turn && turn * Math.round(error / turn))) <= NEAR * span;
  });
}

function idle(status) {
  if (status.learning?.failed) {
    return ["Learning ended without a gain", `${sentence(status.learning.message)}\nThen arm again.`];
  }
  return ["The plant is sent its safe input", nextFromIdle(status)];
}

function regulating(status) {
  const goal = setpointOf(status);
  if (status.limiting) {
    const { output, limit, value } = status.limiting;
    const channel = status.outputs[output];
    const kept = `${channel.name} ${limit === "keep_max" ? "under" : "over"} ${quantity(value, channel)}`;
    return [`Held back, to keep ${kept}`, `It goes as fast as regulation.${limit} allows, to hold ${goal}.`];
  }
  const now = `Now: ${held(status, readings(status))}.`;
  if (status.profile) {
    const end = status.profile.repeat
      ? "It repeats until you give a setpoint."
      : `It ends with ${goal}. A setpoint ends it sooner.`;
    return ["Following a profile", `${now} ${end}`];
  }
  if (status.ramp) {
    const left = duration(Math.ceil(status.ramp.seconds_left));
    return [
      `Ramping, to hold ${goal}`,
      `${now} The ramp is ${rates(status, status.ramp.rate)}, with ${left} left.`,
    ];
  }
  const next =
    status.sweep?.state === "running"
      ? "A sweep is adding a test signal to the input."
      : "Choose a setpoint or a profile, or try another speed under Tuning.";
  if (!status.setpoint) return ["Regulating about the gain's operating point", next];
  const holds = isThere(status) && status.health.every(({ kind }) => kind === "changed");
  return holds ? [`Holding ${goal}`, next] : [`Trying to hold ${goal}`, now];
}

// A fault's first sentence is its cause, and the rest is what to do about it.
function fault(status) {
  const text = sentence(status.fault);
  const nameless = [...typedNames].reduce(
    (so, name) => so.replaceAll(name, name.replaceAll(". ", "__")),
    text,
  );
  const end = nameless.search(/\. [A-Z]|\.?$/) + 1;
  const [cause, remedy] = [text.slice(0, end), text.slice(end + 1) || "Mend that."];
  return [
    status.connected
      ? "A fault has stopped the rig. The plant is sent its safe input"
      : "A fault has ended the link",
    `Cause: ${cause}\nRemedy: ${remedy}\nThen press Reset. The rig stays idle until you start it.`,
  ];
}

function words(status) {
  switch (status.state) {
    case "idle":
      return idle(status);
    case "exploring":
      return [
        status.learning.levels ? `Learning ${workingRange(status)}` : "Learning around one operating point",
        `Now: ${sentence(status.learning.message)}${speedNote(status)}`,
      ];
    case "regulating":
      return regulating(status);
    case "manual":
      return [
        `Holding ${inputsByHand(status)} by hand`,
        `Nothing regulates. The output limits still apply. ${hasGain(status) ? resuming(status) : ""}`,
      ];
    default:
      return fault(status);
  }
}

function exploration({ learning, period, lockstep }, ticksPerSecond) {
  const surveys = Boolean(learning.levels);
  const left = surveys ? learning.seconds_left : (learning.budget_samples - learning.samples) * period;
  if (left === null)
    return "Finding how the plant answers. The time left is known once the first level runs.";
  if (left <= 0) return "The gain is being designed and checked.";
  const speedUp = lockstep ? ticksPerSecond * period : 1;
  const waited =
    speedUp > SPED_UP ? ` of the plant's time, or ${duration(Math.ceil(left / speedUp))} of yours` : "";
  return `${surveys ? "About" : "At most"} ${duration(Math.ceil(left))} left${waited}.`;
}

function progress({ status, ticks_per_second }) {
  if (status.state === "exploring") return [status.learning.progress, exploration(status, ticks_per_second)];
  const profile = status.state === "regulating" && status.profile;
  if (!profile) return null;
  const round = profile.repeat ? `, round ${profile.round}` : "";
  return [profile.progress, `${clock(profile.elapsed)} of ${clock(profile.duration)}${round}`];
}

function buttonsFor(status) {
  if (status.state === "fault") return ["reset"];
  if (status.state === "exploring") return ["accept"];
  if (status.state === "regulating") return [];
  return hasGain(status) ? ["resume", "arm"] : ["arm"];
}

function showWarnings(status) {
  const taken =
    status.rollback && `The gain was taken out, at ${clock(status.rollback.tick * status.period)}`;
  const warnings = [...(taken ? [`${taken}: ${status.rollback.reason}`] : []), ...status.warnings];
  warnings.unshift(...(status.health ?? []).map(({ kind, text }) => `${kind}: ${text}`));
  setItems(byId("warnings"), warnings.map(sentence));
}

function show(name, [headline, advice], buttons = [], bar = null) {
  document.body.dataset.state = name.toLowerCase();
  for (const id of BUTTONS) byId(id).hidden = !buttons.includes(id);
  setText(byId("state"), name);
  setText(byId("headline"), headline);
  setText(byId("advice"), advice);
  byId("progress").hidden = !bar;
  byId("done").value = bar?.[0] ?? 0;
  setText(byId("progress-text"), bar?.[1] ?? "");
  const title = `${name} · ${byId("rig").textContent}`;
  if (document.title !== title) document.title = title;
}

// With no news from the daemon, the last state that was seen must not pass for the present one.
export function showUnknown(status) {
  const last = status
    ? `It was last seen ${status.state === "fault" ? "in a fault" : status.state}, and may still be. `
    : "";
  show("No contact", ["The rig's state is not known", `${last}This page keeps trying.`]);
}

// Of a daemon that the page has started. Loading the page again leads to its set-up.
export function showEnded({ words, is_safe }) {
  const advice = is_safe
    ? "It sent the plant its safe input. Nothing regulates."
    : `${UNSAFE}\nIts last line was: ${sentence(words)}`;
  show("Ended", ["The daemon has ended", advice], ["restart"]);
  setItems(byId("warnings"), []);
}

export function showGuide(frame) {
  const status = frame.status;
  setText(byId("rig"), status.rig.replace(/^.*\//, "").replace(/\.toml$/, ""));
  showWarnings(status);
  if (!status.inputs)
    return show("Waiting", ["Waiting for the plant", "The daemon runs, and the plant has not answered yet."]);
  const name = status.state.replace(/^./, (letter) => letter.toUpperCase());
  const learn = discards(status) ? "Discard the gain and learn again" : "Arm and learn";
  setText(byId("arm"), status.learns ? learn : "Arm");
  show(name, words(status), buttonsFor(status), progress(frame));
  byId("arm").classList.toggle("primary", !hasGain(status));
  byId("resume").classList.toggle("primary", !wasTakenOut(status));
  byId("accept").disabled = !status.learning?.samples;
  const pace = status.lockstep ? ", simulated time" : "";
  const sampling = `a sample every ${number(status.period)} s`;
  setText(byId("clock"), `${clock(status.tick * status.period)}${pace} · ${sampling}`);
}
