// Building the page. Text only ever enters it as text nodes, so no name can become markup.

export const byId = (id) => document.getElementById(id);

/** A new element. Keys with a hyphen, and `role`, are attributes; the rest are properties. */
export function make(tag, settings = {}, ...children) {
  const element = document.createElement(tag);
  for (const [key, value] of Object.entries(settings)) {
    if (key.includes("-") || key === "role") element.setAttribute(key, value);
    else element[key] = value;
  }
  element.append(...children.filter((child) => child || child === 0));
  return element;
}

/** Set an element's text, and hide it while there is none. */
export function say(element, text) {
  if (element.textContent !== (text ?? "")) element.textContent = text ?? "";
  element.hidden = !text;
}

/** The first cell of each row is its heading. Columns listed in `numeric` align to the right. */
export function table(headings, rows, numeric = []) {
  const cell = (tag, scope) => (content, column) =>
    make(tag, { ...(scope && { scope }), className: numeric.includes(column) ? "number" : "" }, content);
  const line = (row) => make("tr", {}, ...row.map((each, i) => (i ? cell("td") : cell("th", "row"))(each, i)));
  const head = make("thead", {}, make("tr", {}, ...headings.map(cell("th", "col"))));
  return make("table", {}, head, make("tbody", {}, ...rows.map(line)));
}

const formats = new Map();

/** A number to some significant figures, or a dash if it is not known. */
export function number(value, digits = 4) {
  if (value === null || value === undefined || !Number.isFinite(value)) return "–";
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-4 || size >= 1e15)) return value.toExponential(Math.min(digits, 4) - 1);
  if (!formats.has(digits)) {
    formats.set(digits, new Intl.NumberFormat("en", { maximumSignificantDigits: digits }));
  }
  return formats.get(digits).format(value + 0);
}

export const withUnit = (name, unit) => (unit ? `${name} (${unit})` : name);
export const counted = (count, noun) => `${number(count, 12)} ${noun}${count === 1 ? "" : "s"}`;
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const statusName = (status) => sentence(status.replaceAll("_", " "));

/** Commands to copy, and the file that they need first, if any. */
export function showCommands(container, commands, download) {
  const lines = commands.map((command) => {
    const code = make("code", {}, command);
    const copy = make("button", { type: "button", "aria-label": `Copy ${command.split(" ", 2).join(" ")}` }, "Copy");
    copy.onclick = async () => {
      try {
        await navigator.clipboard.writeText(command);
        copy.textContent = "Copied";
      } catch {
        getSelection().selectAllChildren(code);
      }
    };
    return make("div", { className: "command" }, code, copy);
  });
  const note = `First download the scenario, and run this in the folder that holds ${download}.`;
  container.replaceChildren(...lines, ...(download ? [make("p", { className: "quiet" }, note)] : []));
}
