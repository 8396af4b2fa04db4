// One uPlot chart in a figure, which follows the figure's width.

import { colour, element } from "./dom.js";
import { number } from "./format.js";

const FONT = "12px system-ui, sans-serif";
const DASH = [6, 4];
const PEN = 1.5; // pixels
const BAND = 2 * PEN; // up and down in each pixel column, from where a line is as thick as the pen by itself

export function key(text, tint, dashed = false) {
  const made = element("span", { className: "key soft" }, text);
  made.style.setProperty("--colour", `var(--${tint})`);
  made.style.setProperty("--dash", dashed ? "dashed" : "solid");
  return made;
}

export function line(tint, { dashed = false, held = false } = {}) {
  const paths = held ? { paths: uPlot.paths.stepped({ align: 1 }) } : {};
  return { stroke: colour(tint), width: PEN, dash: dashed ? DASH : [], points: { show: false }, ...paths };
}

// Noise fills a band with any pen, and a browser strokes a hairline several times as fast as a wider one.
export function fitPen({ data, series, scales, bbox }) {
  const values = data[1].filter(Number.isFinite);
  const travel = values.reduce((sum, value, i) => sum + Math.abs(value - (values[i - 1] ?? value)), 0);
  const perColumn = ((travel / (scales.y.max - scales.y.min)) * bbox.height) / bbox.width;
  series[1].width = perColumn > BAND ? 1 / devicePixelRatio : PEN;
}

// A range with some room around it, which a constant signal has too.
export function padded(low, high) {
  if (!(low <= high)) return [0, 1];
  const room = Math.max(
    0.08 * (high - low),
    1e-6 * Math.abs(high),
    low === high ? 0.01 * Math.abs(high) || 0.5 : 0,
  );
  return [low - room, high + room];
}

export function axis(options = {}) {
  const rule = { stroke: "#e8ecf0", width: 1 };
  return {
    font: FONT,
    labelFont: FONT,
    stroke: colour("soft"),
    grid: rule,
    ticks: { ...rule, size: 4 },
    ...options,
  };
}

export const valueAxis = () =>
  axis({ size: 58, space: 26, values: (_, ticks) => ticks.map((t) => number(t, 7)) });

const charts = new WeakMap(); // by their figures

export class Chart {
  constructor(parent, caption, options) {
    this.figure = element("figure", {}, element("figcaption", {}, ...caption));
    parent.append(this.figure);
    const empty = options.series.map(() => []);
    const width = Math.max(this.figure.clientWidth, 200);
    this.plot = new uPlot({ width, legend: { show: false }, ...options }, empty, this.figure);
    this.observer = new ResizeObserver(() =>
      requestAnimationFrame(() => {
        const width = this.figure.clientWidth;
        if (width && width !== this.plot.width) this.plot.setSize({ width, height: options.height });
      }),
    );
    this.observer.observe(this.figure);
    charts.set(this.figure, this);
  }
}

export function clearCharts(parent) {
  for (const figure of parent.querySelectorAll("figure")) {
    charts.get(figure)?.observer.disconnect();
    charts.get(figure)?.plot.destroy();
  }
  parent.replaceChildren();
}
