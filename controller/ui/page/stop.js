// Stop, which is sent again and again until the daemon has answered it.

import { byId } from "./dom.js";
import { sentence } from "./format.js";
import { say } from "./reply.js";
import { command } from "./server.js";

const PATIENCE_MS = 3000;
const AGAIN_AFTER_MS = 500;
const NOT_STOPPED = "NOT STOPPED, as far as is known. Cut the power if in doubt. This page keeps trying.";

const place = byId("stop-reply");
let isUnanswered = false;
let nextTry = null;

async function stop() {
  clearTimeout(nextTry);
  if (!isUnanswered) say(place, "Stopping…", "waiting");
  isUnanswered = true;
  try {
    const { connected } = await command("stop", {}, PATIENCE_MS);
    clearTimeout(nextTry);
    isUnanswered = false;
    if (connected) say(place, "Stopped. The plant has been sent its safe input.", "done");
    else say(place, "Stopped, but the link to the plant is down. Check that it is safe.", "refused");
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

// An answer stays only while it is true. The lack of one stays, whatever the rig does.
export function outdateStop({ state, connected }) {
  const isStillTrue = place.matches(".done") ? connected && state === "idle" : !connected;
  if (!isUnanswered && !isStillTrue) say(place, "");
}
