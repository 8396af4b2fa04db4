// The live plots, and which stretch of time they show. The page keeps no samples but those that it draws.

import { clearCharts } from "./chart.js";
import { byId, setText, whenChanged } from "./dom.js";
import { duration, heldOutputs } from "./format.js";
import { SignalPlot } from "./signal_plot.js";

const SPANS = [1, 3, 10, 30, 60, 180, 600, 1800, 3600, 10800, 43200, 86400, 604800, 2592000]; // seconds
const [FEWEST_TICKS, USUAL_TICKS, MOST_TICKS] = [20, 5000, 1e6];
const NARROWEST_ZOOM = 4; // ticks

let charts = [];
let period = 1;
let paused = null; // or {last, span}, in ticks
let drawn = null; // the frame on screen, and what was asked for it
let onNewView;

const chosenSpan = () => Math.round(Number(byId("span").value) / period);
const here = () => ({ last: drawn?.plot.last ?? 0, span: chosenSpan() });

export function connectPlots(hurry) {
  onNewView = hurry;
  byId("pause").addEventListener("click", () => pause(paused ? null : here()));
  byId("span").addEventListener("change", () => pause(paused && here()));
  byId("to-limits").addEventListener("change", draw);
}

function pause(view) {
  paused = view;
  setText(byId("pause"), view ? "Back to live" : "Pause plots");
  byId("pause").classList.toggle("primary", Boolean(view));
  setText(
    byId("plot-hint"),
    view ? "The plots are paused. The rig goes on." : "Drag across a plot to zoom in.",
  );
  onNewView();
}

function zoom(from, to) {
  const span = Math.max(Math.round((to - from) / period), NARROWEST_ZOOM);
  pause(from === undefined ? null : { last: Math.round(to / period), span });
}

// A paused plot is asked for once, so it stays when its samples have left the server's memory.
export function plotsQuery() {
  const columns = Math.max(byId("plots").clientWidth, 200);
  const view = { ...(paused ?? { span: chosenSpan() }), columns };
  return paused && JSON.stringify(view) === JSON.stringify(drawn?.asked) ? {} : view;
}

function build(status) {
  period = status.period;
  const spans = SPANS.filter((span) => span >= FEWEST_TICKS * period && span <= MOST_TICKS * period);
  const options = spans.map((span) => new Option(`the last ${duration(span)}`, span));
  byId("span").replaceChildren(...options, new Option("all that is kept", 0));
  byId("span").value = spans.find((span) => span >= USUAL_TICKS * period) ?? 0;
  const limits = (signal, i) => ["min", "max"].map((end) => status.limits[`${signal}_${end}`]?.[i] ?? null);
  const held = heldOutputs(status).map(({ index }) => index);
  const outputs = status.outputs.map((output, i) => {
    const role = held.includes(i) ? "output" : status.roles[i];
    return { ...output, signal: "y", i, amongHeld: held.indexOf(i), role, keep: limits("keep", i) };
  });
  const inputs = status.inputs.map((input, i) => ({ ...input, signal: "u", i, role: "input", keep: [] }));
  const tall = outputs.length === 1 ? 270 : 190;
  clearCharts(byId("plots"));
  charts = [...outputs, ...inputs].map((channel, place) => {
    const options = {
      height: channel.role === "output" ? tall : 150,
      labelsEvents: place === 0,
      onZoom: zoom,
    };
    return new SignalPlot(byId("plots"), { ...channel, limits: limits(channel.signal, channel.i) }, options);
  });
}

export function showPlots({ status, plot }, events, asked) {
  const rig = [status.inputs, status.outputs, status.roles, status.limits, status.period];
  whenChanged(byId("plots"), rig, () => build(status));
  whenChanged(byId("pause"), status.processes.supervisor, () => pause(null));
  for (const chart of charts) chart.showLatest(status);
  if (!plot) return;
  const surveys = status.state === "exploring" || status.gain.source === "none";
  drawn = { plot, events, asked, ranges: surveys ? status.working_range : null };
  draw();
}

function draw() {
  if (!drawn) return;
  const { plot, events, ranges } = drawn;
  const times = plot.k.map((k) => k * period);
  const window = [plot.first * period, Math.max(plot.last, plot.first + 1) * period];
  for (const chart of charts) {
    const { signal, i, role, amongHeld } = chart.channel;
    const data = [times, plot[signal][i], ...(role === "output" ? [plot.setpoint[i]] : [])];
    const range = role === "output" && ranges ? ranges.map((ends) => ends[amongHeld]) : null;
    const holds = paused ? null : chart.holds;
    chart.draw(data, { window, period, events, range, holds, toLimits: byId("to-limits").checked });
  }
}
