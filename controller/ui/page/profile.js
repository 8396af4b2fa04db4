// A profile's file: what the model predicts for it, and following it.

import { byId, element } from "./dom.js";
import { heldOutputs, listed, named, number, quantity } from "./format.js";
import { comparison } from "./prediction.js";
import { act, placeOf, say, warning } from "./reply.js";
import { sendProfile } from "./server.js";

const LARGEST_FILE = 2 * 2 ** 20; // bytes, as the server has it
const CHOICES = ["decimal", "sheet"]; // offered once a file turns out to need them

let charts = [];
let drops = 0; // by it, a preview that comes too late is known

export function dropPreview() {
  for (const chart of charts) chart.remove();
  charts = [];
  drops += 1;
  byId("profile-preview").replaceChildren();
}

function showPreview(status, { t, u, y, reference, largest_error, largest_error_at, warnings }) {
  const [place, held] = [byId("profile-preview"), heldOutputs(status)];
  const column = (rows, i) => rows.map((row) => row[i]);
  const errors = listed(
    held,
    (c, i) => `by ${quantity(largest_error[i], c, 3)} at ${number(largest_error_at[i])} s`,
  );
  const summary = `The model's prediction, with the profile dashed. At worst it misses ${errors}.`;
  place.append(
    ...[summary, ...warnings.map(warning)].map((text) => element("p", { className: "soft" }, text)),
  );
  charts = [
    ...status.outputs.map((channel, j) => {
      const i = held.findIndex(({ index }) => index === j);
      return comparison(place, named(channel), [t, i < 0 ? null : column(reference, i), column(y, j)], false);
    }),
    ...status.inputs.map((channel, i) => comparison(place, named(channel), [t, null, column(u, i)], true)),
  ];
}

async function upload(preview) {
  const [file] = byId("profile-file").files;
  if (!file) throw new Error("Choose a file first.");
  if (file.size > LARGEST_FILE)
    throw new Error(`${file.name} is over 2 MB. Keep only the profile's corners.`);
  const table = await file.arrayBuffer().catch(() => {
    throw new Error(`${file.name} has changed or gone since it was chosen. Choose it again.`);
  });
  const choices = Object.fromEntries(CHOICES.map((id) => [id, byId(id).value]));
  const reply = await sendProfile(table, {
    name: file.name,
    repeat: byId("repeat").checked,
    preview,
    ...choices,
  });
  return JSON.parse(reply.text);
}

// While a profile runs, the box at the top has its progress and its warnings.
async function send(preview, statusNow) {
  dropPreview();
  const asked = drops;
  const refusal = await act(byId("follow"), async () => {
    const reply = await upload(preview);
    if (!preview) return "The profile was started.";
    if (asked !== drops) throw new Error("The rig or the file has changed meanwhile. Press Preview again.");
    showPreview(statusNow(), reply);
    return "";
  });
  for (const id of CHOICES) if (refusal.includes(`--${id}`)) byId(`${id}-choice`).hidden = false;
}

export function connectProfile(statusNow) {
  byId("preview").addEventListener("click", () => send(true, statusNow));
  byId("profile").addEventListener("submit", (event) => {
    event.preventDefault();
    send(false, statusNow);
  });
  byId("profile").addEventListener("input", dropPreview);
  byId("profile-file").addEventListener("change", () => {
    say(placeOf(byId("follow")), "");
    for (const id of CHOICES) {
      byId(id).value = "";
      byId(`${id}-choice`).hidden = true;
    }
  });
}
