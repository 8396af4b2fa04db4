// The sweep and the list of gains. What the status lacks for them is asked for, one request at a time.

import { showGains } from "./gains.js";
import { command } from "./server.js";
import { showSweep } from "./sweep.js";

const PATIENCE_MS = 10000;
// A gain's file is written a moment after the gain goes in, so the list is asked for soon until it is there.
const [SOONEST_MS, LATEST_MS] = [200, 10000];

let known = {}; // the `list` and the latest finished sweep's `result`, as of the status that gave `key`
const sweptGains = new Map(); // which gain ran in each sweep, where this page has seen that
let [isAsking, askAt, pause] = [false, 0, SOONEST_MS];

const nameOf = ({ processes }, sweep) => `${processes.supervisor} ${sweep?.tick}`;
const keyOf = (status) => JSON.stringify([status.gain, nameOf(status, status.sweep), status.sweep?.state]);

async function ask(status) {
  const { sweep } = status;
  const now = { key: keyOf(status), result: sweep && known.result };
  isAsking = true;
  try {
    const list = await command("list_gains", {}, PATIENCE_MS);
    if (sweep && list.since <= sweep.tick) sweptGains.set(nameOf(status, sweep), list.present);
    now.list = list;
    if (sweep && sweep.state !== "running" && now.result?.name !== nameOf(status, sweep)) {
      const found = await command("get_sweep", {}, PATIENCE_MS).catch(() => null); // none may have finished
      now.result = found && { ...found, name: nameOf(status, found) };
    }
  } catch (error) {
    now.error = error;
  }
  pause = now.list?.unread || now.key !== known.key ? SOONEST_MS : Math.min(2 * pause, LATEST_MS);
  const isSaved = status.gain.source === "none" || now.list?.gains.some(({ id }) => id === now.list.present);
  if (isSaved && now.list?.unread === 0 && (now.result || sweep?.state !== "finished")) pause = LATEST_MS;
  [known, isAsking, askAt] = [now, false, performance.now() + pause];
}

function hurry() {
  [askAt, pause] = [0, SOONEST_MS];
}

export function showViews(frame) {
  const { status } = frame;
  const isKnown = known.key === keyOf(status);
  if (!isAsking && (!isKnown || performance.now() > askAt)) ask(status);
  const present = isKnown ? known.list?.present : undefined;
  showGains(status, known, present, hurry);
  // An earlier result is shown only after a sweep that was cut short.
  const isLatest = status.sweep?.state === "ended" || known.result?.name === nameOf(status, status.sweep);
  showSweep(frame, isLatest && known.result, sweptGains.get(known.result?.name), present);
}
