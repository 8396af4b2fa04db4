// Stop, which is sent again and again until the plant has taken its safe input.

import { byId } from "./dom.js";
import { sentence } from "./format.js";
import { say } from "./reply.js";
import { command } from "./server.js";

const PATIENCE_MS = 4000; // a little more than the daemon waits for the plant
const AGAIN_AFTER_MS = 500;
const NOT_STOPPED = "NOT STOPPED, as far as is known. Cut the power if in doubt. This page keeps trying.";

const place = byId("stop-reply");
let isUnanswered = false;
let nextTry = null;
let answeredAt = 0;

async function safeInput() {
  try {
    const { safe_input } = await command("stop", {}, PATIENCE_MS);
    if (safe_input === "unconfirmed") throw new Error("the plant has not confirmed its safe input");
    return `The plant has ${safe_input === "confirmed" ? "taken" : "been sent"} its safe input.`;
  } catch (error) {
    if (!error.ended?.is_safe) throw error;
    return "The daemon had ended already, having sent the safe input.";
  }
}

async function stop() {
  clearTimeout(nextTry);
  if (!isUnanswered) say(place, "Stopping…", "waiting");
  isUnanswered = true;
  try {
    const how = await safeInput();
    clearTimeout(nextTry);
    isUnanswered = false;
    answeredAt = performance.now();
    say(place, `Stopped. ${how}`, "done");
  } catch (error) {
    if (!isUnanswered) return; // another press got through
    say(place, `${NOT_STOPPED} ${byId("stale").hidden ? sentence(error.message) : ""}`, "refused");
    clearTimeout(nextTry);
    nextTry = setTimeout(stop, AGAIN_AFTER_MS);
  }
}

export function connectStop() {
  byId("stop").addEventListener("click", stop);
  addEventListener("keydown", (event) => event.key === "Escape" && !event.repeat && stop(), {
    capture: true,
  });
}

// At `time` the rig was not known to stand. An older answer goes; the lack of one stays, whatever the rig does.
export function outdateStop(time) {
  if (!isUnanswered && time > answeredAt && place.textContent) say(place, "");
}
