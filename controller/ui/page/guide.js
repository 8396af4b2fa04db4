// The state in words, and what to do next.

import { byId, element, setText, whenChanged } from "./dom.js";
import { clock, duration, heldOutputs, number, quantity, range, sentence } from "./format.js";

const STATES = {
  idle: "Idle",
  exploring: "Exploring",
  regulating: "Regulating",
  manual: "Manual",
  fault: "Fault",
};
const SPED_UP = 1.5; // times real time

// To the user, fitting a model is part of exploring.
export const stateOf = (status) => (status.state === "learning" ? "exploring" : status.state);

const listed = (channels, describe) => channels.map((c, i) => `${c.name} ${describe(c, i)}`).join(", ");

function workingRange(status) {
  const [low, high] = status.working_range;
  return listed(heldOutputs(status), (channel, i) => `from ${range(low[i], high[i], channel)}`);
}

const hasGain = (status) => status.gain.source !== "none" || status.dropped !== null;
const wasTakenOut = (status) => status.rollback !== null;

function nextFromIdle(status) {
  if (wasTakenOut(status))
    return "A gain was taken out, as told below. Resume only once the cause is mended.";
  if (!status.learns) return "When you arm it, the start gain regulates. Nothing is learned.";
  if (hasGain(status)) {
    const goal = status.setpoint ? `, and hold ${setpoint(status)}` : "";
    return `Resume to regulate with the gain at hand${goal}.`;
  }
  const where = status.working_range ? `cover ${workingRange(status)}` : "add a test signal to the input";
  return `When you arm it, etaloop will ${where}, learn a controller, and switch to that by itself.`;
}

function setpoint(status) {
  return listed(heldOutputs(status), (channel, i) => `at ${quantity(status.setpoint?.[i], channel)}`);
}

function idle(status) {
  if (status.learning?.failed) {
    return ["Learning ended without a gain", `${sentence(status.learning.message)}\nThen arm again.`];
  }
  return ["The plant is sent its safe input", nextFromIdle(status)];
}

function regulating(status) {
  const goal = setpoint(status);
  if (status.limiting) {
    const { output, limit, value } = status.limiting;
    const channel = status.outputs[output];
    const kept = `${channel.name} ${limit === "keep_max" ? "under" : "over"} ${quantity(value, channel)}`;
    return [`Held back, to keep ${kept}`, `It goes as fast as regulation.${limit} allows, to hold ${goal}.`];
  }
  if (status.profile) return ["Following a profile", `It ends with ${goal}. A setpoint ends it sooner.`];
  const next = "Choose a setpoint or a profile, or try another speed under Tuning.";
  const verb = status.health.some(({ kind }) => kind !== "changed") ? "Trying to hold" : "Holding";
  return [status.setpoint ? `${verb} ${goal}` : "Regulating about the gain's operating point", next];
}

// A fault's first sentence is its cause, and the rest is what to do about it.
function fault(status) {
  const [cause, ...advice] = sentence(status.fault).split(/(?<=\.) (?=[A-Z])/);
  const remedy = advice.length ? advice.join(" ") : "Mend that.";
  return [
    status.connected
      ? "A fault has stopped the rig. The plant is sent its safe input"
      : "A fault has ended the link",
    `Cause: ${cause}\nRemedy: ${remedy}\nThen press Reset. The rig stays idle until you start it.`,
  ];
}

function words(status) {
  switch (stateOf(status)) {
    case "idle":
      return idle(status);
    case "exploring":
      return [
        status.learning.levels ? `Learning ${workingRange(status)}` : "Learning around one operating point",
        `Now: ${sentence(status.learning.message)}`,
      ];
    case "regulating":
      return regulating(status);
    case "manual":
      return [
        `Holding ${listed(status.inputs, (channel, i) => `at ${quantity(status.manual[i], channel)}`)} by hand`,
        "Nothing regulates. The output limits still apply.",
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
  if (stateOf(status) === "exploring")
    return [status.learning.progress, exploration(status, ticks_per_second)];
  const profile = status.state === "regulating" && status.profile;
  if (!profile) return null;
  const round = profile.repeat ? `, round ${profile.round}` : "";
  return [profile.progress, `${clock(profile.elapsed)} of ${clock(profile.duration)}${round}`];
}

function offerStart(status) {
  const discards = [status.gain.source, status.dropped].some((one) => ["learned", "gentle"].includes(one));
  const learn = discards ? "Discard the gain and learn again" : "Arm and learn";
  setText(byId("arm"), status.learns ? learn : "Arm");
  byId("arm").classList.toggle("primary", !hasGain(status));
  byId("resume").hidden = !hasGain(status);
  byId("resume").classList.toggle("primary", !wasTakenOut(status));
}

function offer(state, status) {
  const stands = state === "idle" || state === "manual";
  byId("arm").hidden = !stands;
  if (stands) offerStart(status);
  else byId("resume").hidden = true;
  byId("accept").hidden = state !== "exploring";
  byId("reset").hidden = state !== "fault";
}

function showWarnings(status) {
  const taken =
    status.rollback && `The gain was taken out, at ${clock(status.rollback.tick * status.period)}`;
  const warnings = [...(taken ? [`${taken}: ${status.rollback.reason}`] : []), ...status.warnings];
  warnings.unshift(...(status.health ?? []).map(({ kind, text }) => `${kind}: ${text}`));
  whenChanged(byId("warnings"), warnings, () =>
    byId("warnings").replaceChildren(...warnings.map((warning) => element("li", {}, sentence(warning)))),
  );
}

function show(state, name, [headline, advice], bar = null) {
  document.body.dataset.state = state;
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
    ? `It was last seen ${status.state === "fault" ? "in a fault" : stateOf(status)}, and may still be. `
    : "";
  show("unknown", "No contact", ["The rig's state is not known", `${last}This page keeps trying.`]);
  offer("unknown");
}

export function showGuide(frame) {
  const status = frame.status;
  setText(byId("rig"), status.rig.replace(/^.*\//, "").replace(/\.toml$/, ""));
  showWarnings(status);
  if (!status.inputs) {
    show("unknown", "Waiting", [
      "Waiting for the plant",
      "The daemon runs, and the plant has not answered yet.",
    ]);
    offer("unknown");
    return;
  }
  const state = stateOf(status);
  show(state, STATES[state], words(status), progress(frame));
  offer(state, status);
  const pace = status.lockstep ? ", simulated time" : "";
  setText(
    byId("clock"),
    `${clock(status.tick * status.period)}${pace} · a sample every ${number(status.period)} s`,
  );
}
