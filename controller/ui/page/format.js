// Numbers, times and channels in words.

import { inPageWords } from "./words.js";

export function number(value, digits = 5) {
  return Number.isFinite(value) ? String(Number(value.toPrecision(digits))) : "–";
}

export const quantity = (value, channel, digits) =>
  `${number(value, digits)}\u00a0${channel.unit ?? ""}`.trim();

export const range = (low, high, channel) => `${number(low)} to ${quantity(high, channel)}`;

export const named = (channel) => (channel.unit ? `${channel.name} (${channel.unit})` : channel.name);

export const listed = (channels, describe) =>
  channels.map((c, i) => `${c.name} ${describe(c, i)}`).join(", ");

export const ranges = (status, [low, high]) =>
  listed(heldOutputs(status), (channel, i) => `from ${range(low[i], high[i], channel)}`);

export const sentence = (text) => inPageWords(/[.!?]$/.test(text) ? text : `${text}.`);

// The outputs that take a setpoint, each with its place among all of them.
export function heldOutputs(status) {
  return status.outputs
    .map((channel, index) => ({ ...channel, index }))
    .filter(({ index }) => status.roles[index] === "held");
}

// As h:mm:ss, with as many decimals as tell apart times that are `step` seconds from each other.
export function clock(seconds, step = 1) {
  const decimals = Math.min(Math.max(Math.ceil(-Math.log10(step) - 1e-9), 0), 6);
  const rounded = Number(seconds.toFixed(decimals));
  const [hours, minutes] = [Math.floor(rounded / 3600), Math.floor(rounded / 60) % 60];
  const rest = (rounded % 60).toFixed(decimals).padStart(decimals ? decimals + 3 : 2, "0");
  return hours ? `${hours}:${String(minutes).padStart(2, "0")}:${rest}` : `${minutes}:${rest}`;
}

export function duration(seconds) {
  if (seconds >= 2 * 86400) return `${number(seconds / 86400, 2)} days`;
  if (seconds >= 3600) return `${number(seconds / 3600, 2)} h`;
  return seconds >= 60 && (seconds >= 100 || seconds % 60 === 0)
    ? `${number(seconds / 60, 2)} min`
    : `${number(seconds, 2)} s`;
}

// A decimal comma is taken as a point, unless it could as well mark thousands.
export function parseNumber(text, what) {
  const typed = text.trim().replace("−", "-");
  if (/^[-+]?[1-9]\d{0,2},\d{3}$/.test(typed)) {
    throw new Error(`${typed} could be read in two ways. Write it with a decimal point, or with no comma.`);
  }
  const plain = typed.replace(",", ".");
  if (!/^[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?$/i.test(plain) || !Number.isFinite(Number(plain))) {
    throw new Error(`Type a number for ${what}.`);
  }
  return Number(plain);
}

// With spaces between them. An empty field gives null.
export const parseNumbers = (text, what) =>
  text.match(/[^\s;]+/g)?.map((one) => parseNumber(one, what)) ?? null;
