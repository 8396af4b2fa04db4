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
};

export function marksOf({ events, status }) {
  return events.map(({ k, kind, text }) => {
    const [name, tint] = KINDS[kind] ?? [kind, "soft"];
    return {
      time: k * status.period,
      name,
      tint,
      text: kind === "setpoint" ? text.replace(/[[\]]/g, "") : text,
    };
  });
}

export function showEvents(marks) {
  whenChanged(byId("events"), marks, () => {
    const items = marks.toReversed().map(({ time, name, text }) => {
      const words = !text
        ? name
        : text.startsWith(name) || name === "profile ended"
          ? text
          : `${name}: ${text}`;
      return element("li", {}, element("time", {}, clock(time)), inPageWords(words));
    });
    byId("events").replaceChildren(
      ...(items.length ? items : [element("li", { className: "soft" }, "None yet.")]),
    );
  });
}
