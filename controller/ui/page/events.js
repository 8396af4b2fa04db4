// The daemon's events, as a list and as marks for the plots.

import { byId, element, whenChanged } from "./dom.js";
import { clock } from "./format.js";
import { inPageWords } from "./words.js";

const KINDS = {
  idle: ["idle", "soft"],
  exploring: ["exploring", "amber"],
  learning: ["exploring", "amber"],
  regulating: ["regulating", "teal"],
  manual: ["manual", "purple"],
  fault: ["fault", "red"],
  learned: ["new gain", "teal"],
  adapted: ["adapted", "teal"],
  operator: ["new gain", "teal"],
  rollback: ["rollback", "amber"],
  watch: ["rollback", "red"],
  setpoint: ["setpoint", "soft"],
  profile: ["profile ended", "soft"],
  sweep: ["sweep ended", "soft"],
};

export function marksOf({ events, status }) {
  return events.map(({ k, kind, text }) => {
    const [name, tint] = KINDS[kind] ?? [kind, "soft"];
    const needsName = !text?.startsWith(name) && !text?.startsWith(`the ${kind} `);
    const words = [needsName && name, kind === "setpoint" ? text.replace(/[[\]]/g, "") : text];
    return { time: k * status.period, name, tint, text: words.filter(Boolean).join(": ") };
  });
}

export function showEvents(marks) {
  whenChanged(byId("events"), marks, () => {
    const item = ({ time, text }) => element("li", {}, element("time", {}, clock(time)), inPageWords(text));
    const none = element("li", { className: "soft" }, "None yet.");
    byId("events").replaceChildren(...(marks.length ? marks.toReversed().map(item) : [none]));
  });
}
