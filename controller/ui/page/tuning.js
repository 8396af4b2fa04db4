// The speed slider. Moving it only asks for a prediction; Apply alone changes the gain.

import { byId, setText, whenChanged } from "./dom.js";
import { number, sentence } from "./format.js";
import { showPrediction } from "./prediction.js";
import { onPress, placeOf, say } from "./reply.js";
import { command } from "./server.js";

const STEPS_PER_DOUBLING = 4;
const HELD_BACK = 0.95; // of the speed that was asked for
const HINT = "Move the slider to see what the model predicts. Nothing changes until you apply it.";

let status = null;
let isAsking = false;
let wanted = null; // the speed that the slider was moved to, or null while it shows the running gain's
let predicted = null; // the speed that is drawn

byId("speed").addEventListener("input", () => {
  wanted = Number((2 ** (byId("speed").value / STEPS_PER_DOUBLING)).toPrecision(2));
  showSpeed(wanted);
  predict();
});
onPress(byId("apply"), () => command("tune", { speed: predicted }));

function showSpeed(speed) {
  setText(byId("speed-value"), speed ? `speed ${number(speed, 2)}` : "");
  const isDrawn = wanted !== null && wanted === predicted;
  byId("apply").disabled = !isDrawn;
  byId("prediction").classList.toggle("outdated", !isDrawn);
}

// One request at a time. When it is answered, the next is for wherever the slider is by then.
async function predict() {
  if (isAsking || wanted === null || wanted === predicted) return;
  const [speed, gain, place] = [wanted, gainOf(status), placeOf(byId("apply"))];
  isAsking = true;
  say(place, "");
  setText(byId("tuning-hint"), "Designing and checking a gain…");
  const reply = await command("tune", { speed, preview: true }).catch((error) => ({ error }));
  isAsking = false;
  if (speed !== wanted || gain !== gainOf(status)) return predict();
  setText(byId("tuning-hint"), reply.error ? HINT : caveats(status));
  if (reply.error) return say(place, `No prediction: ${sentence(reply.error.message)}`, "refused");
  showPrediction(status, reply);
  predicted = speed;
  showSpeed(speed);
  if (reply.speed && reply.speed < HELD_BACK * speed) {
    const allowed = number(reply.speed, 2);
    say(place, `The margins allow a speed of only ${allowed}, so that is what is drawn.`, "warned");
  }
}

// A prediction compares with one running gain, so it goes when that does.
export function showTuning(latest) {
  status = latest;
  const { speed } = status.gain.evidence;
  const does = status.state === "regulating" ? "regulates" : "stands by";
  byId("speed").disabled = Boolean(obstacle(status));
  setText(
    byId("tuning-now"),
    speed && !obstacle(status) ? `A gain of speed ${number(speed, 2)} ${does}.` : "",
  );
  whenChanged(byId("tuning"), gainOf(status), () => {
    wanted = predicted = null;
    byId("speed").value = Math.round(STEPS_PER_DOUBLING * Math.log2(speed ?? 1));
    byId("prediction").hidden = true;
    setText(byId("tuning-hint"), obstacle(status) || HINT);
    showSpeed(speed);
  });
}

function caveats({ gain, setpoint }) {
  return [
    "This is the model's prediction. Nothing has changed yet.",
    !gain.evidence.speed &&
      "The present gain is not set by a speed. Apply replaces it, and any weights of yours.",
    !setpoint &&
      "The prediction is for a rig with a setpoint. With none, a load leaves an error, and Apply may move the output.",
  ]
    .filter(Boolean)
    .join(" ");
}

const obstacle = (status) =>
  (status.state === "exploring" || status.gain.source === "none") &&
  "A gain can be tuned once it is learned.";

export const gainOf = (status) =>
  [status.processes.supervisor, status.gain?.id, status.gain?.tick, status.gain && obstacle(status)].join();
