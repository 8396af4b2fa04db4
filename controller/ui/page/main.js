// Asks for one frame after another, shows each, and says so when they stop being news.

import { connectControls, showControls } from "./controls.js";
import { byId, setText, whenChanged } from "./dom.js";
import { marksOf, showEvents } from "./events.js";
import { duration, sentence } from "./format.js";
import { showGuide, showUnknown, stateOf } from "./guide.js";
import { Plots } from "./plots.js";
import { connectProfile, dropPreview } from "./profile.js";
import { clearReplies } from "./reply.js";
import * as server from "./server.js";
import { connectStop, outdateStop } from "./stop.js";
import { gainOf, Tuning } from "./tuning.js";
import { showViews } from "./views.js";

const FRAME_EVERY_MS = 250; // each wakes a dozen of the browser's threads, some on the loop's processor
const STALE_AFTER = 2; // seconds, and for samples a few periods on top

connectStop(); // first, so that it works whatever else may fail
connectControls(() => latest.status);
connectProfile(() => latest.status);
let frameTimer = null; // null while a frame is on its way
const plots = new Plots(hurry);
const tuning = new Tuning();
let latest = { status: null, trouble: null, status_age: 0 };
let received = performance.now();
let lost = null; // why the last frame did not come, or could not be shown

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
  const waits = status.lockstep && stateOf(status) === "exploring";
  return !waits && sample_age > STALE_AFTER + 3 * status.period
    ? `Stale: the last sample came ${ago(sample_age)}.`
    : null;
}

function showFreshness() {
  const unknown = contactLost();
  const stale = unknown ?? samplesLost(latest);
  if (unknown) {
    showUnknown(latest.status);
    outdateStop(performance.now() - 1000 * STALE_AFTER);
  }
  document.body.classList.toggle("stale", Boolean(stale));
  byId("stale").hidden = !stale;
  setText(byId("stale"), stale ?? "");
}

function show(frame, asked, askedAt) {
  const status = frame.status;
  if (!status || frame.trouble) return;
  showGuide(frame);
  const stands = ["idle", "fault"].includes(status.state) && status.safe_input !== "unconfirmed";
  if (!stands) outdateStop(askedAt - 1000 * frame.status_age);
  // A reply speaks of the rig as it was then, and a fault undoes any good news.
  const situation = [status.inputs && gainOf(status), stateOf(status), status.connected, status.setpoint];
  whenChanged(document.body, situation, () => {
    clearReplies(status.fault ? ":not(.waiting)" : ":is(.refused, .warned)");
    byId("force").hidden = true;
    dropPreview();
  });
  // The daemon would keep a command until the plant answers, and move it then.
  document.querySelector("aside").inert = !status.inputs;
  if (!status.inputs) return;
  const marks = marksOf(frame);
  plots.show(frame, marks, asked);
  showEvents(marks);
  showControls(status);
  tuning.show(status);
  showViews(frame);
}

function hurry() {
  if (frameTimer !== null) follow();
}

async function follow() {
  clearTimeout(frameTimer);
  frameTimer = null;
  try {
    const [asked, askedAt] = [plots.query(), performance.now()];
    latest = await server.frame(asked);
    received = performance.now();
    show(latest, asked, askedAt);
    lost = null;
  } catch (error) {
    lost = error.message;
  }
  showFreshness();
  frameTimer = setTimeout(follow, lost ? 1000 : FRAME_EVERY_MS);
}

follow();
setInterval(showFreshness, 250);
