// What came of a click, shown beside the control that was clicked.

import { element } from "./dom.js";
import { duration, sentence } from "./format.js";

const GOOD_NEWS_MS = 6000;
const fading = new WeakMap();
// A browser has six connections to a server. One request of each kind leaves one free for a stop.
const busy = new Set();

export const placeOf = (control) => control.closest(":has(> .reply)").querySelector(":scope > .reply");

export const warning = (text) => `Warning: ${sentence(text)}`;

export function say(place, text, tone = "") {
  clearTimeout(fading.get(place));
  place.className = `reply ${tone}`;
  place.textContent = text;
  if (tone) return;
  fading.set(
    place,
    setTimeout(() => place.replaceChildren(), GOOD_NEWS_MS),
  );
}

export function clearReplies(selector) {
  for (const place of document.querySelectorAll(`main .reply${selector}`)) say(place, "");
}

function countUp(place) {
  const [began, waited] = [performance.now(), element("span", { ariaHidden: "true" })];
  const bar = element("progress", { ariaLabel: "Working" });
  return setInterval(() => {
    waited.textContent = ` ${duration(Math.round((performance.now() - began) / 1000))} so far`;
    if (!bar.isConnected && place.matches(".waiting")) place.append(waited, bar);
  }, 1000);
}

// `action` gives a text, or {text, warnings}, or throws. The result is the refusal, if there was one.
export async function act(control, action, kind = "command") {
  const place = placeOf(control);
  if (busy.has(kind)) {
    say(place, `The last ${kind} has had no answer yet. Try again in a moment.`, "refused");
    return "";
  }
  busy.add(kind);
  say(place, "Working…", "waiting");
  const counting = countUp(place);
  try {
    const outcome = await action();
    const warnings = (outcome.warnings ?? []).map(warning);
    say(place, [outcome.text ?? outcome, ...warnings].join("\n"), warnings.length ? "warned" : "");
    return "";
  } catch (error) {
    say(place, `Not done: ${sentence(error.message)}`, "refused");
    return error.message;
  } finally {
    clearInterval(counting);
    busy.delete(kind);
  }
}
