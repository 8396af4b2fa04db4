// Asks for one frame after another, shows each, and says so when they stop being news.

import { connectControls, showControls } from "./controls.js";
import { byId, setText, whenChanged } from "./dom.js";
import { marksOf, showEvents } from "./events.js";
import { duration, sentence } from "./format.js";
import { showEnded, showGuide, showUnknown } from "./guide.js";
import { connectPlots, plotsQuery, showPlots } from "./plots.js";
import { connectProfile, dropPreview } from "./profile.js";
import { clearReplies } from "./reply.js";
import * as server from "./server.js";
import { connectStop, outdateStop } from "./stop.js";
import { gainOf, showTuning } from "./tuning.js";
import { showViews } from "./views.js";
import { typedNames } from "./words.js";

const FRAME_EVERY_MS = 250; // each wakes a dozen of the browser's threads, some on the loop's processor
const STALE_AFTER = 2; // seconds, and for samples a few periods on top

connectStop(); // first, so that it works whatever else may fail
connectControls(() => latest.status);
connectProfile(() => latest.status);
let frameTimer = null; // null while a frame is on its way
connectPlots(hurry);
let latest = { status: null, trouble: null, status_age: 0 };
let received = performance.now();
let lost = null; // why the last frame did not come, or could not be shown
let misses = 0; // frames that had no news of the daemon

const ago = (seconds) => `${duration(Math.round(seconds))} ago`;

function contactLost() {
  const age = latest.status_age + (performance.now() - received) / 1000;
  const why = lost ?? latest.trouble ?? (age > STALE_AFTER ? "no answer has come" : null);
  return why && (latest.status ? `Stale: these data are from ${ago(age)}. ${sentence(why)}` : sentence(why));
}

function samplesLost({ status, sample_age }) {
  if (!status) return null;
  if (!status.inputs) return byId("plots").firstChild && "Stale: these plots are of the daemon's last run.";
  if (!status.connected)
    return `Stale: the link to the plant is down. The last sample came ${ago(sample_age)}.`;
  // In lockstep the plant waits while the learner thinks.
  const waits = status.lockstep && status.state === "exploring";
  return !waits && sample_age > STALE_AFTER + 3 * status.period
    ? `Stale: the last sample came ${ago(sample_age)}.`
    : null;
}

function showFreshness() {
  const ended = !lost && latest.ended;
  const unknown = !ended && contactLost();
  const stale = ended ? "Stale: these data are of the daemon's last run." : (unknown ?? samplesLost(latest));
  if (ended) showEnded(ended);
  if (unknown) showUnknown(latest.status);
  if (unknown || (ended && !ended.is_safe)) outdateStop(performance.now() - 1000 * STALE_AFTER);
  document.body.classList.toggle("stale", Boolean(stale));
  byId("stale").hidden = !stale;
  setText(byId("stale"), stale ?? "");
}

// A reply speaks of the rig as it was then, and one to Accept of the exploration as it was then.
function dropOldReplies(status) {
  const { connected, setpoint, sweep, learning } = status;
  whenChanged(
    document.body,
    [misses, gainOf(status), status.state, connected, setpoint, sweep?.state],
    () => {
      clearReplies(document.querySelector("main"));
      byId("force").hidden = true;
      dropPreview();
    },
  );
  const stage = [learning?.level, Math.floor(10 * learning?.progress)];
  whenChanged(byId("guide"), stage, () => clearReplies(byId("guide")));
}

function show(frame, asked, askedAt) {
  const status = frame.status;
  if (!status || frame.trouble || frame.ended) return;
  for (const { name, unit } of [...(status.inputs ?? []), ...(status.outputs ?? [])]) {
    typedNames.add(name).add(unit ?? "");
  }
  showGuide(frame);
  const stands = ["idle", "fault"].includes(status.state) && status.safe_input !== "unconfirmed";
  if (!stands) outdateStop(askedAt - 1000 * frame.status_age);
  dropOldReplies(status);
  // The daemon would keep a command until the plant answers, and move it then.
  document.querySelector("aside").inert = !status.inputs;
  if (!status.inputs) return;
  const marks = marksOf(frame);
  showPlots(frame, marks, asked);
  showEvents(marks);
  showControls(frame);
  showTuning(status);
  showViews(frame);
}

function hurry() {
  if (frameTimer !== null) follow();
}

async function follow() {
  clearTimeout(frameTimer);
  frameTimer = null;
  try {
    const [asked, askedAt] = [plotsQuery(), performance.now()];
    latest = await server.frame(asked);
    received = performance.now();
    // To the user, fitting a model is part of exploring.
    if (latest.status?.state === "learning") latest.status.state = "exploring";
    show(latest, asked, askedAt);
    lost = null;
  } catch (error) {
    lost = error.message;
  }
  if (lost || latest.trouble) misses += 1;
  showFreshness();
  frameTimer = setTimeout(follow, lost ? 1000 : FRAME_EVERY_MS);
}

follow();
setInterval(showFreshness, 250);
