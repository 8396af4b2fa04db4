// Messages name commands, options and keys. The page names the control that has one as its `data-says`.

const MENTION =
  /(?:\b(send|add|give) (?:a plain )?)?(?:`(?:etaloop ctl )?([^`]*)`|(--format \w+|--[\w-]+)|\b(?:[a-z]+\.)?([a-z]+_[a-z]+)\b)/gi;
const REWORDINGS = [
  [/ To use it all the same, add force \(`set-gain --force`\)\./, ""], // the page forces no gain
  [/add force \((`[^`]*`)\)/, "add $1"],
  [/, or (start with `etaloop run --relearn`|give --skip-bad-rows[^.]*)/, ""],
  [/ Check --inputs and --outputs\./, ""],
  [/give --rig with its role as ("\w+")/, "give it the role $1 in the rig file"],
  [/--decimal (\w+)(?:( or) --decimal( \w+))?/, "--decimal to $1$2$3"],
  [/See (the|its) status/, "See the top of the page"],
  [/ Start it \(a software.*/, " Check that it runs, and that this is its endpoint."],
];

export const UNSAFE = "The plant may not have its safe input. Cut the power if in doubt.";

// What users have typed, such as the names of channels and files. Add to it.
export const typedNames = new Set();

function controlFor(words) {
  const controls = [...document.querySelectorAll("[data-says]")];
  const saying = (some) => controls.find(({ dataset }) => dataset.says === some);
  return saying(words) ?? saying(words.split(" ")[0]);
}

function named(mention, verb, command, option, key) {
  const control = controlFor(command ?? option ?? key);
  if (!control) return mention.replace(/`(.*)`/, "“$1”");
  const name = `“${control.firstChild.textContent.trim()}”`;
  if (!verb) return name;
  const [small, capital] = control.matches("button") ? ["press", "Press"] : ["set", "Set"];
  return `${/^[A-Z]/.test(verb) ? capital : small} ${name}`;
}

const reworded = (text) =>
  REWORDINGS.reduce((so, [from, to]) => so.replace(from, to), text).replace(MENTION, named);

// Only the text between users' names is reworded. A name that could not be mistaken needs no such care.
export function inPageWords(text) {
  const atRisk = [...typedNames].filter((name) => text.includes(name) && /`|--|_/.test(name));
  const [longest] = atRisk.sort((a, b) => b.length - a.length);
  return longest ? text.split(longest).map(inPageWords).join(longest) : reworded(text);
}
