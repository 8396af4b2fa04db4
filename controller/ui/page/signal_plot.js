// The live plot of one channel.

import { axis, Chart, fitPen, key, line, padded, valueAxis } from "./chart.js";
import { element, setText, whenChanged } from "./dom.js";
import { clock, quantity } from "./format.js";
import { drawEvents, drawLimits, drawRange } from "./marks.js";

const NEAR = 0.3; // of the plotted range: a limit this near is brought into view
const KEEP = { tint: "amber", dash: [6, 3], kind: "keep ", indent: 90 };
const FRACTIONS = [1e-4, 1e-3, 0.01, 0.1].flatMap((unit) => [unit, 2 * unit, 5 * unit]);
const TIME_STEPS = [
  ...FRACTIONS,
  ...[1, 60].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((count) => count * unit)),
  ...[1, 2, 6, 12, 24, 48, 120, 240, 720, 2400, 9600, 48000].map((hours) => 3600 * hours),
];

export class SignalPlot extends Chart {
  // `channel` has name, unit, role, limits, keep, and its place in the status. `onZoom` gets two times, or none.
  constructor(parent, channel, { height, labelsEvents, onZoom }) {
    const shown = { window: [0, 1], events: [], range: null, toLimits: false, holds: null };
    const [isInput, isHeld] = [channel.role === "input", channel.role === "output"];
    const tint = isInput ? "ink" : "blue";
    const parts = {
      value: element("strong"),
      setpoint: isHeld ? key("setpoint", "teal", true) : "",
      holds: element("span", { className: "holds" }),
      range: element("span", { className: "soft" }),
      cursor: element("span", { className: "soft" }),
    };
    super(parent, [key(`${channel.name} (${channel.role})`, tint), ...Object.values(parts)], {
      height,
      padding: [6, 24, 0, 0],
      series: [
        {},
        line(tint, { held: isInput }),
        ...(isHeld ? [line("teal", { dashed: true, held: true })] : []),
      ],
      scales: {
        x: { time: false, range: () => shown.window },
        y: { range: (_, low, high) => scaleOf(low, high, [...channel.limits, ...channel.keep], shown) },
      },
      axes: [
        axis({
          size: 26,
          space: 80,
          incrs: TIME_STEPS,
          values: (_, at) => at.map((t) => clock(t, at[1] - at[0] || 1)),
        }),
        valueAxis(),
      ],
      cursor: {
        y: false,
        drag: { x: true, y: false, setScale: false },
        bind: { dblclick: () => () => onZoom() },
      },
      hooks: {
        drawAxes: [fitPen, (plot) => shown.range && drawRange(plot, shown.range)],
        draw: [
          (plot) => drawLimits(plot, channel.keep, { ...KEEP, holds: shown.holds }),
          (plot) => drawLimits(plot, channel.limits, { tint: "red", dash: [2, 3] }),
          (plot) => drawEvents(plot, shown.events, labelsEvents),
        ],
        setCursor: [(plot) => setText(parts.cursor, underCursor(plot, channel, shown.period))],
        setSelect: [(plot) => zoomToSelection(plot, onZoom)],
      },
    });
    Object.assign(this, { channel, shown, parts });
  }

  draw(data, view) {
    Object.assign(this.shown, view);
    setText(this.parts.range, view.range ? "shaded: the working range" : "");
    // A slow rig has no new sample in most frames, and its old ones never change.
    const ends = data.map((values) => [values.length, values.at(-1)]);
    whenChanged(this.figure, [view, ends], () => this.plot.setData(data));
  }

  showLatest(status) {
    const { channel, parts } = this;
    const { signal, i, amongHeld } = channel;
    this.holds = signal === "y" && status.limiting?.output === i ? status.limiting.value : null;
    const limit = quantity(this.holds, channel);
    setText(parts.holds, this.holds === null ? "" : `held back by its keep limit, ${limit}`);
    setText(parts.value, quantity(status[signal]?.[i], channel));
    const setpoint = status.reference?.[amongHeld];
    const goal = Number.isFinite(setpoint) ? quantity(setpoint, channel) : "none";
    if (parts.setpoint) setText(parts.setpoint, `setpoint: ${goal}`);
  }
}

function scaleOf(least, most, limits, { range, toLimits, holds }) {
  const values = [least, most, holds, ...(range ?? [])].filter(Number.isFinite);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const reach = toLimits ? Number.POSITIVE_INFINITY : NEAR * (high - low);
  const near = limits.filter((limit) => limit !== null && limit >= low - reach && limit <= high + reach);
  const all = low === high && near.length ? limits.filter(Number.isFinite) : near;
  return padded(Math.min(low, ...all), Math.max(high, ...all));
}

function underCursor({ cursor, data }, channel, period) {
  const time = data[0][cursor.idx];
  return time === undefined ? "" : `at ${clock(time, period)}: ${quantity(data[1][cursor.idx], channel)}`;
}

function zoomToSelection(plot, onZoom) {
  const { left, width } = plot.select;
  if (width > 4) onZoom(plot.posToVal(left, "x"), plot.posToVal(left + width, "x"));
  plot.setSelect({ left: 0, top: 0, width: 0, height: 0 }, false);
}
