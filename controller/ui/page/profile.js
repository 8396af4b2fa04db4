// A profile's file: what the model predicts for it, and following it.

import { clearCharts } from "./chart.js";
import { byId, element } from "./dom.js";
import { heldOutputs, listed, named, number, quantity } from "./format.js";
import { comparison } from "./prediction.js";
import { clearReplies, onPress, warning } from "./reply.js";
import { sendProfile } from "./server.js";
import { typedNames } from "./words.js";

const LARGEST_FILE = 2 * 2 ** 20; // bytes, as the server has it
const CHOICES = ["decimal", "sheet"]; // offered once a file turns out to need them

let drops = 0; // by it, a preview that comes too late is known

export function dropPreview() {
  clearCharts(byId("profile-preview"));
  drops += 1;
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
  for (const [j, channel] of status.outputs.entries()) {
    const i = held.findIndex(({ index }) => index === j);
    comparison(place, named(channel), [t, i < 0 ? null : column(reference, i), column(y, j)], false);
  }
  for (const [i, one] of status.inputs.entries())
    comparison(place, named(one), [t, null, column(u, i)], true);
}

async function upload(preview) {
  const [file] = byId("profile-file").files;
  if (!file) throw new Error("Choose a file first.");
  typedNames.add(file.name);
  if (file.size > LARGEST_FILE)
    throw new Error(`${file.name} is over 2 MB. Keep only the profile's corners.`);
  const table = await file.arrayBuffer().catch(() => {
    throw new Error(`${file.name} has changed or gone since it was chosen. Choose it again.`);
  });
  const choices = Object.fromEntries(CHOICES.map((id) => [id, byId(id).value]));
  const options = { name: file.name, repeat: byId("repeat").checked, preview, ...choices };
  return sendProfile(table, options).catch((error) => {
    for (const id of CHOICES) if (error.message.includes(`--${id}`)) byId(`${id}-choice`).hidden = false;
    throw error;
  });
}

// While a profile runs, the box at the top has its progress and its warnings.
export function connectProfile(statusNow) {
  onPress(byId("follow"), () => upload(false).then(dropPreview));
  onPress(byId("preview"), async () => {
    dropPreview();
    const asked = drops;
    const { text } = await upload(true);
    if (asked !== drops) throw new Error("The rig or the file has changed meanwhile. Press Preview again.");
    showPreview(statusNow(), JSON.parse(text));
  });
  byId("profile").addEventListener("input", dropPreview);
  byId("profile-file").addEventListener("change", () => {
    clearReplies(byId("profile"));
    for (const id of CHOICES) {
      byId(id).value = "";
      byId(`${id}-choice`).hidden = true;
    }
  });
}
