// The rig's saved gains, of which one can be chosen again.

import { byId, element, setText, whenChanged } from "./dom.js";
import { heldOutputs, number, range, sentence } from "./format.js";
import { act } from "./reply.js";
import { command } from "./server.js";

const WHEN = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });
const UNREADABLE = "The saved gains are not listed, since the daemon's runs folder cannot be read from here.";

const rows = element("ol", { ariaLabel: "Saved gains" });
const note = element("p", { className: "soft" });
byId("gains").append(rows, note, element("p", { className: "reply", role: "alert" }));

async function choose(id) {
  const { warnings } = await command("set_gain", { listed: id }).catch((error) => {
    throw new Error(error.message.replace(/ To use it all the same.*/, "")); // the page forces no gain
  });
  return { text: "", warnings };
}

function row(gain, held, mark, mayChoose, onChosen) {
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
  // The second half of a double click may land on another row's button.
  use.addEventListener(
    "click",
    ({ detail }) => detail < 2 && act(rows, () => choose(gain.id)).then(onChosen),
  );
  const words = element("span", {}, facts.filter(Boolean).join(", "), time);
  return element("li", {}, words, mark ? element("strong", {}, mark) : use);
}

// `present` is the id of the daemon's gain, if that is known for this status.
export function showGains(status, { list, error }, present, onChosen) {
  const gains = list?.gains ?? [];
  const explores = ["exploring", "learning"].includes(status.state);
  const mark = status.state === "regulating" ? "running" : "stands by";
  const held = heldOutputs(status);
  whenChanged(rows, [gains, held, present, mark, explores], () =>
    rows.replaceChildren(
      ...gains.map((one) => row(one, held, one.id === present && mark, !explores, onChosen)),
    ),
  );
  const notes = [
    error && `The saved gains are not listed: ${sentence(error.message)}`,
    list?.unreadable && UNREADABLE,
    list?.unread && `${list.unread} more to read…`,
    list?.unfit && `Left out: ${list.unfit} file(s), damaged or of another rig.`,
    explores && gains.length && "A saved gain can be chosen once learning has ended or been stopped.",
  ];
  setText(note, notes.filter(Boolean).join(" "));
}
