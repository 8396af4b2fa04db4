// What is drawn on a live plot besides its signals: the working range, the limits and the events.

import { colour } from "./dom.js";
import { number } from "./format.js";

const LABEL_ROWS = 2;

function inPlot(plot, draw) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.font = `${11.5 * devicePixelRatio}px system-ui, sans-serif`;
  ctx.lineJoin = "round";
  draw(ctx, bbox, devicePixelRatio);
  ctx.restore();
}

function rule(ctx, tint, dash, ...ends) {
  ctx.strokeStyle = ctx.fillStyle = colour(tint);
  ctx.lineWidth = devicePixelRatio;
  ctx.setLineDash(dash.map((length) => length * devicePixelRatio));
  ctx.beginPath();
  ctx.moveTo(ends[0], ends[1]);
  ctx.lineTo(ends[2], ends[3]);
  ctx.stroke();
}

function label(ctx, tint, text, x, y) {
  ctx.setLineDash([]);
  Object.assign(ctx, { strokeStyle: "white", fillStyle: colour(tint), lineWidth: 3 * devicePixelRatio });
  ctx.strokeText(text, x, y);
  ctx.fillText(text, x, y);
}

export function drawRange(plot, [low, high]) {
  inPlot(plot, (ctx, box) => {
    const [bottom, top] = [low, high].map((value) => plot.valToPos(value, "y", true));
    ctx.fillStyle = "#d98a0b1c";
    ctx.fillRect(box.left, top, box.width, bottom - top);
  });
}

// A limit that is off the scale is named at the edge beyond which it lies. One that `holds` is solid.
export function drawLimits(plot, limits, { tint, dash, kind = "", indent = 4, holds = null }) {
  inPlot(plot, (ctx, box, scale) => {
    Object.assign(ctx, { textAlign: "left", textBaseline: "middle" });
    const [top, bottom] = [box.top + 8 * scale, box.top + box.height - 8 * scale];
    for (const [i, limit] of limits.entries()) {
      if (limit === null) continue;
      const y = plot.valToPos(limit, "y", true);
      const arrow = y < box.top ? "↑ " : y > box.top + box.height ? "↓ " : "";
      if (!arrow) rule(ctx, tint, limit === holds ? [] : dash, box.left, y, box.left + box.width, y);
      const text = `${arrow}${kind}${i ? "max" : "min"} ${number(limit)}`;
      label(ctx, tint, text, box.left + indent * scale, Math.min(Math.max(y, top), bottom));
    }
  });
}

// Each point of the first series, with a bar of one standard deviation. A doubtful one is hollow.
export function drawPoints(plot, bars, doubtful) {
  inPlot(plot, (ctx, _, scale) => {
    for (const [i, value] of plot.data[1].entries()) {
      if (value === null) continue;
      const x = plot.valToPos(plot.data[0][i], "x", true);
      const [low, y, high] = [-1, 0, 1].map((side) => plot.valToPos(value + side * bars[i], "y", true));
      rule(ctx, doubtful[i] ? "amber" : "blue", [], x, low, x, high);
      if (doubtful[i]) ctx.fillStyle = "white";
      ctx.beginPath();
      ctx.arc(x, y, 2.5 * scale, 0, 2 * Math.PI);
      ctx.fill();
      ctx.stroke();
    }
  });
}

// The newest are named first. One that finds no room keeps its line, and its entry in the list.
export function drawEvents(plot, events, withLabels) {
  inPlot(plot, (ctx, box, scale) => {
    Object.assign(ctx, { textAlign: "left", textBaseline: "bottom" });
    const right = box.left + box.width;
    const takenFrom = Array(LABEL_ROWS).fill(Number.POSITIVE_INFINITY);
    for (const { time, name, tint } of events.toReversed()) {
      const x = Math.round(plot.valToPos(time, "x", true));
      if (x < box.left || x > right) continue;
      rule(ctx, tint, [4, 3], x, box.top, x, box.top + box.height);
      const width = ctx.measureText(name).width + 6 * scale;
      const left = Math.min(x, right - width);
      const row = takenFrom.findIndex((from) => left + width <= from);
      if (!withLabels || row < 0) continue;
      takenFrom[row] = left;
      label(ctx, tint, name, left + 3 * scale, box.top + box.height - (18 + 14 * row) * scale);
    }
  });
}
