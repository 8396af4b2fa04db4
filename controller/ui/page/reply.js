// Pressing a button, and why that came to nothing. What it did shows in the lines that follow the status.

import { element } from "./dom.js";
import { duration, sentence } from "./format.js";

// A browser has six connections to a server. One request of each kind leaves one free for a stop.
const busy = new Set();

export const placeOf = (control) => control.closest(":has(> .reply)").querySelector(":scope > .reply");

export const warning = (text) => `Warning: ${sentence(text)}`;

export function say(place, text, tone = "") {
  Object.assign(place, { className: `reply ${tone}`, textContent: text });
}

export function clearReplies(parent) {
  for (const place of parent.querySelectorAll(".reply[role]:not(.waiting)")) say(place, "");
}

function countUp(place) {
  const [began, waited] = [performance.now(), element("span", { ariaHidden: "true" })];
  const bar = element("progress", { ariaLabel: "Working" });
  return setInterval(() => {
    waited.textContent = ` ${duration(Math.round((performance.now() - began) / 1000))} so far`;
    if (!bar.isConnected && place.matches(".waiting")) place.append(waited, bar);
  }, 1000);
}

// `action` may give a `news` and its `warnings`, or throw.
export async function act(control, action, kind = "command") {
  const place = placeOf(control);
  if (busy.has(kind))
    return say(place, `The last ${kind} has had no answer yet. Try again in a moment.`, "refused");
  busy.add(kind);
  say(place, "Working…", "waiting");
  const counting = countUp(place);
  try {
    const { news, warnings = [] } = (await action()) ?? {};
    say(place, news ? [news, ...warnings.map(warning)].join("\n") : "", warnings.length ? "warned" : "");
  } catch (error) {
    say(place, `Not done: ${sentence(error.message)}`, "refused");
  }
  clearInterval(counting);
  busy.delete(kind);
}

// Enter in a form presses its button too. `question` gives what to ask first, if anything.
export function onPress(button, action, { kind, question = () => null } = {}) {
  button.addEventListener("click", (event) => {
    event.preventDefault();
    // The second half of a double click may land on the button that took the first one's place.
    if (event.detail > 1 || (question() && !confirm(question()))) return;
    act(button, action, kind);
  });
}
