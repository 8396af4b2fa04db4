// Requests to `etaloop ui`. Their paths are relative, so each carries the secret of the page's address.

const FRAME_PATIENCE_MS = 5000;
let stops = 0; // that this page knows of; by it the server tells a command that a stop has overtaken

async function ask(path, query, options) {
  let response;
  let body;
  try {
    response = await fetch(`${path}?${new URLSearchParams(query)}`, options);
    body = await response.text();
  } catch {
    throw new Error("This page has lost `etaloop ui`. Check that it runs, and any tunnel to it.");
  }
  const reply = response.ok ? JSON.parse(body) : { error: body };
  stops = Math.max(stops, reply.stops ?? 0);
  if (!reply.ok) throw Object.assign(new Error(reply.error), { ended: reply.ended });
  return reply;
}

export const frame = (view) => ask("frame", view, { signal: AbortSignal.timeout(FRAME_PATIENCE_MS) });

export function command(name, fields = {}, patienceMs) {
  const signal = patienceMs && AbortSignal.timeout(patienceMs);
  const body = JSON.stringify({ command: name, ...fields });
  return ask("command", { stops }, { method: "POST", body, signal });
}

export const sendProfile = (table, options) => ask("profile", options, { method: "POST", body: table });

export const fetchFile = (kind) => ask("download", { kind }, { method: "POST" });

export const setUp = (step, form) => ask("setup", { step }, { method: "POST", body: JSON.stringify(form) });
