// The speed slider. Moving it only asks for a prediction; Apply alone changes the gain.

import { byId, setText, whenChanged } from "./dom.js";
import { number, sentence } from "./format.js";
import { stateOf } from "./guide.js";
import { showPrediction } from "./prediction.js";
import { act, placeOf, say } from "./reply.js";
import { command } from "./server.js";

const STEPS_PER_DOUBLING = 4;
const HELD_BACK = 0.95; // of the speed that was asked for
const HINT = "Move the slider to see what the model predicts. Nothing changes until you apply it.";

export class Tuning {
  #status = null;
  #asking = false;
  #wanted = null; // the speed that the slider was moved to, or null while it shows the running gain's
  #predicted = null; // the speed that is drawn

  constructor() {
    byId("speed").addEventListener("input", () => {
      this.#wanted = Number((2 ** (byId("speed").value / STEPS_PER_DOUBLING)).toPrecision(2));
      this.#showSpeed(this.#wanted);
      this.#predict();
    });
    byId("apply").addEventListener("click", () => act(byId("apply"), () => this.#apply()));
  }

  #showSpeed(speed) {
    setText(byId("speed-value"), speed ? `speed ${number(speed, 2)}` : "");
    const isDrawn = this.#wanted !== null && this.#wanted === this.#predicted;
    byId("apply").disabled = !isDrawn;
    byId("prediction").classList.toggle("outdated", !isDrawn);
  }

  // One request at a time. When it is answered, the next is for wherever the slider is by then.
  async #predict() {
    if (this.#asking || this.#wanted === null || this.#wanted === this.#predicted) return;
    const [speed, gain, place] = [this.#wanted, gainOf(this.#status), placeOf(byId("apply"))];
    this.#asking = true;
    say(place, "");
    setText(byId("tuning-hint"), "Designing and checking a gain…");
    const reply = await command("tune", { speed, preview: true }).catch((error) => ({ error }));
    this.#asking = false;
    if (speed !== this.#wanted || gain !== gainOf(this.#status)) return this.#predict();
    setText(byId("tuning-hint"), reply.error ? HINT : caveats(this.#status));
    if (reply.error) return say(place, `No prediction: ${sentence(reply.error.message)}`, "refused");
    showPrediction(this.#status, reply);
    this.#predicted = speed;
    this.#showSpeed(speed);
    if (reply.speed && reply.speed < HELD_BACK * speed) {
      say(
        place,
        `The margins allow a speed of only ${number(reply.speed, 2)}, so that is what is drawn.`,
        "warned",
      );
    }
  }

  async #apply() {
    const speed = this.#predicted;
    const reply = await command("tune", { speed });
    return `The gain for speed ${number(reply.speed ?? speed, 2)} ${reply.armed ? "went in" : "was set for when you resume"}.`;
  }

  // A prediction compares with one running gain, so it goes when that does.
  show(status) {
    this.#status = status;
    byId("speed").disabled = Boolean(obstacle(status));
    whenChanged(byId("tuning"), gainOf(status), () => {
      const speed = status.gain.evidence.speed;
      this.#wanted = this.#predicted = null;
      byId("speed").value = Math.round(STEPS_PER_DOUBLING * Math.log2(speed ?? 1));
      byId("prediction").hidden = true;
      setText(byId("tuning-hint"), obstacle(status) || HINT);
      this.#showSpeed(speed);
    });
  }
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
  (stateOf(status) === "exploring" || status.gain.source === "none") &&
  "A gain can be tuned once it is learned.";

export function gainOf(status) {
  const { source, tick, evidence } = status?.gain ?? {};
  return status && [status.processes.supervisor, source, tick, evidence.speed, obstacle(status)].join();
}
