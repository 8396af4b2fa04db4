// The rig's saved gains, of which one can be chosen again.

import { byId, element, setText, whenChanged } from "./dom.js";
import { heldOutputs, number, range, sentence } from "./format.js";
import { onPress } from "./reply.js";
import { command } from "./server.js";

const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const UNREADABLE = "The saved gains are not listed, since the daemon's runs folder cannot be read from here.";

const rows = element("ol", { ariaLabel: "Saved gains" });
const note = element("p", { className: "soft" });
byId("gains").append(rows, note, element("p", { className: "reply", role: "alert" }));

function row(gain, held, mark, mayChoose) {
  const ranges = gain.range
    ? held.map((channel, i) => `${channel.name} ${range(gain.range[0][i], gain.range[1][i], channel)}`)
    : ["no range"];
  const facts = [
    ...ranges,
    gain.speed && `speed ${number(gain.speed, 2)}`,
    gain.adapted && "adapted",
    gain.gentle && "gentler",
  ];
  const time = element("time", { className: "soft" }, WHEN.format(1000 * gain.time));
  const use = element("button", { type: "button", disabled: !mayChoose }, "Use");
  onPress(use, () => command("set_gain", { listed: gain.id }));
  const words = element("span", {}, facts.filter(Boolean).join(", "), time);
  return element("li", {}, words, mark ? element("strong", {}, mark) : use);
}

export function showGains(status, list) {
  const [gains, present] = [list.gains ?? [], status.gain.id];
  const explores = status.state === "exploring";
  const mark = status.state === "regulating" ? "running" : "stands by";
  const held = heldOutputs(status);
  whenChanged(rows, [gains, held, present, mark, explores], () =>
    rows.replaceChildren(...gains.map((one) => row(one, held, one.id === present && mark, !explores))),
  );
  const notes = [
    list.error && `The saved gains are not listed: ${sentence(list.error.message)}`,
    list.unreadable && UNREADABLE,
    list.unread && `${list.unread} more to read…`,
    list.unfit && `Left out: ${list.unfit} file(s), damaged or of another rig.`,
    explores && gains.length && "A saved gain can be chosen once learning has ended or been stopped.",
  ];
  setText(note, notes.filter(Boolean).join(" "));
}
