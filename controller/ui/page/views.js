// The sweep and the list of gains. What the status lacks for them is asked for, one request at a time.

import { showGains } from "./gains.js";
import { command } from "./server.js";
import { showSweep } from "./sweep.js";

const PATIENCE_MS = 10000;
// A gain's file is written a moment after the gain goes in, so the list is asked for soon, and then less often.
const [SOONEST_MS, LATEST_MS] = [200, 10000];

let known = { list: {} }; // and the latest finished sweep's `result`, as of the status's `gain` and `sweep`
let [isAsking, askAt, pause] = [false, 0, SOONEST_MS];

const ask = (name) => command(name, {}, PATIENCE_MS);

async function refresh(gain, sweep, isNews) {
  isAsking = true;
  const list = await ask("list_gains").catch((error) => ({ error }));
  const kept = sweep === known.sweep && known.result;
  const result = sweep && (kept || (await ask("get_sweep").catch(() => null))); // none may have finished
  pause = list.unread || isNews ? SOONEST_MS : Math.min(2 * pause, LATEST_MS);
  [known, isAsking, askAt] = [{ gain, sweep, list, result }, false, performance.now() + pause];
}

export function showViews(frame) {
  const { status } = frame;
  const run = status.processes.supervisor;
  const gain = `${run} ${status.gain.id} ${status.gain.tick}`;
  const sweep = status.sweep && status.sweep.state !== "running" ? `${run} ${status.sweep.tick}` : null;
  const isNews = gain !== known.gain || sweep !== known.sweep;
  if (!isAsking && (isNews || performance.now() > askAt)) refresh(gain, sweep, isNews);
  showGains(status, known.list);
  showSweep(frame, sweep === known.sweep ? known.result : null);
}
