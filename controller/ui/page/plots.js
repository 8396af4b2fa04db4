// The live plots, and which stretch of time they show. The page keeps no samples but those that it draws.

import { byId, element, setText, whenChanged } from "./dom.js";
import { duration, heldOutputs } from "./format.js";
import { stateOf } from "./guide.js";
import { SignalPlot } from "./signal_plot.js";

const SPANS = [1, 3, 10, 30, 60, 180, 600, 1800, 3600, 10800, 43200, 86400, 604800, 2592000]; // seconds
const [FEWEST_TICKS, USUAL_TICKS, MOST_TICKS] = [20, 5000, 1e6];
const NARROWEST_ZOOM = 4; // ticks

export class Plots {
  #charts = [];
  #period = 1;
  #paused = null; // or {last, span}, in ticks
  #drawn = null; // the frame on screen, and what was asked for it
  #onNewView;

  constructor(onNewView) {
    this.#onNewView = onNewView;
    byId("pause").addEventListener("click", () => this.#pause(this.#paused ? null : this.#here()));
    byId("span").addEventListener("change", () => this.#pause(this.#paused && this.#here()));
    byId("to-limits").addEventListener("change", () => this.#draw());
    this.#pause(null);
  }

  #chosenSpan() {
    return Math.round(Number(byId("span").value) / this.#period);
  }

  #here() {
    return { last: this.#drawn?.plot.last ?? 0, span: this.#chosenSpan() };
  }

  #pause(view) {
    this.#paused = view;
    setText(byId("pause"), view ? "Back to live" : "Pause plots");
    byId("pause").classList.toggle("primary", Boolean(view));
    setText(
      byId("plot-hint"),
      view ? "The plots are paused. The rig goes on." : "Drag across a plot to zoom in.",
    );
    this.#onNewView();
  }

  #zoom(from, to) {
    const span = Math.max(Math.round((to - from) / this.#period), NARROWEST_ZOOM);
    this.#pause(from === undefined ? null : { last: Math.round(to / this.#period), span });
  }

  // A paused plot is asked for once, so it stays when its samples have left the server's memory.
  query() {
    const columns = Math.max(byId("plots").clientWidth, 200);
    const view = { ...(this.#paused ?? { span: this.#chosenSpan() }), columns };
    return this.#paused && JSON.stringify(view) === JSON.stringify(this.#drawn?.asked) ? {} : view;
  }

  #build(status) {
    this.#period = status.period;
    const spans = SPANS.filter(
      (span) => span >= FEWEST_TICKS * status.period && span <= MOST_TICKS * status.period,
    );
    const options = spans.map((span) => element("option", { value: span }, `the last ${duration(span)}`));
    byId("span").replaceChildren(...options, element("option", { value: 0 }, "all that is kept"));
    byId("span").value = spans.find((span) => span >= USUAL_TICKS * status.period) ?? 0;
    for (const chart of this.#charts) chart.remove();
    const limits = (signal, i) => ["min", "max"].map((end) => status.limits[`${signal}_${end}`]?.[i] ?? null);
    const outputs = status.outputs.map((output, i) => {
      const isHeld = status.roles[i] === "held";
      const role = isHeld ? "output" : status.roles[i];
      return { ...output, i, isHeld, role, limits: limits("y", i), keep: limits("keep", i) };
    });
    const inputs = status.inputs.map((input, i) => ({
      ...input,
      i,
      isInput: true,
      role: "input",
      limits: limits("u", i),
      keep: [],
    }));
    const tall = outputs.length === 1 ? 270 : 190;
    this.#charts = [...outputs, ...inputs].map(
      (channel, place) =>
        new SignalPlot(byId("plots"), channel, {
          height: channel.isHeld ? tall : 150,
          labelsEvents: place === 0,
          onZoom: (from, to) => this.#zoom(from, to),
        }),
    );
  }

  show({ status, plot }, events, asked) {
    const rig = [status.inputs, status.outputs, status.roles, status.limits, status.period];
    whenChanged(byId("plots"), rig, () => this.#build(status));
    whenChanged(byId("pause"), status.processes.supervisor, () => this.#pause(null));
    const held = heldOutputs(status).map(({ index }) => index);
    const holding = ({ isInput, i }) =>
      !isInput && status.limiting?.output === i ? status.limiting.value : null;
    for (const chart of this.#charts) {
      const { isInput, i } = chart.channel;
      const value = (isInput ? status.u : status.y)?.[i];
      chart.showLatest(value, status.reference?.[held.indexOf(i)], holding(chart.channel));
    }
    if (!plot) return;
    const surveys =
      status.working_range && (stateOf(status) === "exploring" || status.gain.source === "none");
    const rangeOf = (i) => (surveys ? status.working_range.map((ends) => ends[held.indexOf(i)]) : null);
    this.#drawn = { plot, events, asked, rangeOf, holding };
    this.#draw();
  }

  #draw() {
    if (!this.#drawn) return;
    const { plot, events, rangeOf, holding } = this.#drawn;
    const period = this.#period;
    const times = plot.k.map((k) => k * period);
    const window = [plot.first * period, Math.max(plot.last, plot.first + 1) * period];
    for (const chart of this.#charts) {
      const { isInput, isHeld, i } = chart.channel;
      const data = isInput ? [times, plot.u[i]] : [times, plot.y[i], ...(isHeld ? [plot.setpoint[i]] : [])];
      const range = isHeld ? rangeOf(i) : null;
      const holds = this.#paused ? null : holding(chart.channel);
      chart.draw(data, { window, period, events, range, holds, toLimits: byId("to-limits").checked });
    }
  }
}
