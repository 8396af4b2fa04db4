// The daemon names commands and options. The page names the control that has one as its `data-says`.

const MENTION = /(?:\b(send|add|give) (?:a plain )?)?(?:`(?:etaloop ctl )?([^`]*)`|(--format \w+|--\w+))/gi;

function controlFor(command) {
  const controls = [...document.querySelectorAll("[data-says]")];
  const saying = (words) => controls.find(({ dataset }) => dataset.says === words);
  return saying(command) ?? saying(command.split(" ")[0]);
}

function named(mention, verb, quoted, option) {
  const control = controlFor(quoted ?? option);
  if (!control) return mention.replace(/`(.*)`/, "“$1”");
  const name = `“${control.firstChild.textContent.trim()}”`;
  if (!verb) return name;
  const [small, capital] = control.matches("button") ? ["press", "Press"] : ["set", "Set"];
  return `${/^[A-Z]/.test(verb) ? capital : small} ${name}`;
}

export const inPageWords = (text) =>
  text
    .replace(/add force(?: \(`setpoint --force`\))?\./, "add `setpoint --force`.")
    .replace(/--decimal (\w+)(?:( or) --decimal( \w+))?/, "--decimal to $1$2$3")
    .replace("See the status", "See the top of the page")
    .replace(MENTION, named);
