// The inputs. They keep exactly what was typed, and the server says whether it will do.

import { make, say } from "./dom.js";

const TYPING_PAUSE = 400; // milliseconds
const MOST_FOUND = 200;
const METHODS = {
  newton: "Newton's method",
  fbs: "Forward-backward sweep",
  direct: "Direct gradient ascent",
  textbook: "Textbook sweep",
};
const SOLVER_FIELDS = [
  { id: "solver:relaxation", label: "relaxation", about: "of the textbook sweep", value: "0.5", low: 0.01, high: 1, step: 0.01 },
  { id: "solver:max_iterations", label: "iterations", about: "at most", value: "", low: 1, high: 100, step: 1, optional: true, blank: "default" },
];
export const methodName = (key) => METHODS[key];

/** Without this, 0.1 + 0.2 would show its rounding error. */
const tidy = (value) => String(Number(value.toPrecision(12)));

export class Form {
  /**
   * `edits` maps a field's id to its text, oldest first, for the fields that differ from the
   * scenario. `onEdit` is called when they change, and `onDraft` when a field starts or stops
   * holding text that is not among them yet.
   */
  constructor(container, description, edits, { onEdit, onDraft }) {
    Object.assign(this, { description, edits, onEdit, onDraft });
    this.drafts = new Set();
    this.followed = {};
    this.errors = {};
    this.fields = new Map();
    this.rows = new Map();
    this.sections = [];
    const { equations, groups, constraints } = description;
    const method = { id: "solver:method", label: "method", value: "newton" };
    this.#section("Solver", true, [method], (f) => this.#methodRow(f));
    this.#section("Solver settings", false, SOLVER_FIELDS, (f) => this.#numberRow(f));
    if (equations.length) this.#equationSection(equations);
    for (const { title, open, fields } of groups) this.#section(title, open, fields, (f) => this.#numberRow(f));
    const limits = { id: "constraints", label: "One on each line", value: constraints, lines: true };
    this.#section("Constraints", Boolean(constraints), [limits], (f) => this.#textRow(f));
    this.nothingFound = make("p", { className: "quiet", hidden: true }, "No field has that name.");
    container.replaceChildren(...this.sections.map((section) => section.element), this.nothingFound);
  }

  textOf(id) {
    return this.edits.get(id) ?? this.followed[id] ?? this.fields.get(id)?.value ?? "";
  }

  /** A field's name as a sentence would give it. */
  nameOf(id) {
    const field = this.fields.get(id);
    if (id === "constraints") return id;
    if (id.startsWith("equation:")) return field?.label.replace(/ =$/, "") ?? id;
    return id.replace(/^\w+:(problem\.)?/, "");
  }

  /** Show the values that followed from another's edit, as a start that is a share of K does. */
  showFollowed(values) {
    const ids = Object.keys({ ...this.followed, ...values });
    this.followed = Object.fromEntries(Object.entries(values).filter(([id]) => !this.edits.has(id)));
    for (const id of ids) if (!this.edits.has(id) && !this.drafts.has(id)) this.rows.get(id)?.show();
  }

  /** Put each message beside its field, and return those that have no field. */
  showErrors(errors) {
    const before = this.errors;
    this.errors = errors;
    for (const id of Object.keys({ ...before, ...errors })) {
      const section = this.sections.find(({ fields }) => fields.some((field) => field.id === id));
      if (section && errors[id]) {
        section.element.open = true;
        section.element.hidden = this.#row(section, this.fields.get(id)).hidden = false;
        section.fill();
      }
      const row = this.rows.get(id);
      if (!row) continue;
      say(row.error, errors[id]);
      row.input.setAttribute("aria-invalid", Boolean(errors[id]));
      if (errors[id] && row.element.contains(document.activeElement)) row.element.scrollIntoView({ block: "nearest" });
    }
    return Object.keys(errors).filter((id) => !this.rows.has(id)).map((id) => errors[id]);
  }

  focus(id) {
    this.rows.get(id)?.input.focus();
    this.rows.get(id)?.element.scrollIntoView({ block: "nearest" });
  }

  filter(text) {
    const wanted = text.trim().toLowerCase();
    let room = MOST_FOUND;
    for (const section of this.sections) {
      const matches = ({ label, about }) => `${section.title} ${label} ${about ?? ""}`.toLowerCase().includes(wanted);
      section.found = wanted ? section.fields.filter((field) => matches(field) && room-- > 0) : null;
      section.element.hidden = section.found?.length === 0;
      section.element.open = wanted ? true : section.open || section.fields.some(({ id }) => this.edits.has(id));
      section.fill();
    }
    this.nothingFound.hidden = this.sections.some((section) => !section.element.hidden);
  }

  /** Rows are built when their section first opens, since a large model has thousands. */
  #section(title, open, fields, build) {
    const body = make("div");
    const element = make("details", {}, make("summary", {}, title), body);
    const section = { title, open, fields, build, element, found: null };
    section.fill = () => {
      if (!element.open) return;
      const rows = (section.found ?? section.fields).map((field) => this.#row(section, field));
      // Moving a row would take the focus from it.
      if (rows.length !== body.children.length || rows.some((row, i) => row !== body.children[i])) {
        body.replaceChildren(...rows);
      }
    };
    for (const field of fields) this.fields.set(field.id, field);
    element.open = open || fields.some(({ id }) => this.edits.has(id));
    element.ontoggle = section.fill;
    section.fill();
    this.sections.push(section);
    return section;
  }

  #row(section, field) {
    if (!this.rows.has(field.id)) {
      this.rows.set(field.id, section.build(field));
      this.rows.get(field.id).show();
    }
    return this.rows.get(field.id).element;
  }

  /** A start that follows the parameters stays as it is typed, even at its first value. */
  #store(field, text, isKept = field.follows) {
    this.edits.delete(field.id);
    delete this.followed[field.id];
    if (text !== field.value || isKept) this.edits.set(field.id, text);
    this.drafts.delete(field.id);
    this.rows.get(field.id)?.mark();
  }

  #commit(field, text, isReset = false) {
    if (text === this.textOf(field.id) && !isReset) {
      this.drafts.delete(field.id);
      return this.onDraft();
    }
    const carried = this.fields.get(field.carries?.id);
    const count = Math.round(Number(text) * field.carries?.ratio);
    if (carried && count >= 1 && Number.isFinite(count)) {
      this.#store(carried, String(count));
      this.rows.get(carried.id)?.show();
    }
    this.#store(field, text, field.follows && !isReset);
    this.onEdit();
  }

  #draft(field) {
    this.drafts.add(field.id);
    this.onDraft();
  }

  /** The parts that every row has: its label, its message, and a button that undoes its edit. */
  #frame(field, input, className, display, ...more) {
    const key = `field-${encodeURIComponent(field.id)}`;
    const error = make("p", { id: `${key}-error`, className: "error", hidden: true });
    const about = field.about && make("span", { className: "quiet" }, ` ${field.about}`);
    const label = make("label", { htmlFor: key }, make("b", {}, field.label), about);
    const action = `${field.remove ? "Remove" : "Reset"} ${this.nameOf(field.id)}`;
    const undo = make("button", { type: "button", className: "undo", title: action, "aria-label": action }, field.remove ? "×" : "↺");
    input.id = key;
    input.setAttribute("aria-describedby", error.id);
    const element = make("div", { className: `row ${className}`, "data-field": field.id }, label, input, undo, ...more, error);
    const mark = () => element.classList.toggle("changed", this.edits.has(field.id));
    const show = () => {
      display(this.textOf(field.id));
      mark();
    };
    undo.onclick = field.remove ?? (() => {
      this.#commit(field, field.value, true);
      show();
      input.focus();
    });
    return { element, input, error, mark, show };
  }

  #numberRow(field) {
    const placeholder = field.blank ?? (field.optional ? "none" : "");
    // A stock's start and its floors have one label, so a screen reader is told the setting too.
    const setting = field.id.startsWith("value:") ? this.nameOf(field.id) : field.label;
    const name = [...new Set([setting, field.label, field.about])].join(" ").trim();
    const box = make("input", { type: "text", autocomplete: "off", spellcheck: false, placeholder, "aria-label": name });
    const slider = make("input", { type: "range", "aria-label": `${name} slider` });
    const place = (text) => {
      const value = text.trim() === "" ? field.low : Number(text.replace(/inf\w*|∞/i, "Infinity").replace("−", "-"));
      if (Number.isNaN(value)) return;
      // The slider grows to hold a typed number that lies beyond it.
      const beyond = Number.isFinite(value) ? Math.ceil(Math.abs(1.5 * value) / field.step) * field.step : 0;
      const min = value < field.low && value < 0 && beyond ? -beyond : field.low;
      Object.assign(slider, { min, max: value > field.high && beyond ? beyond : field.high, step: field.step });
      slider.value = Math.min(Math.max(value, min), slider.max);
      slider.setAttribute("aria-valuetext", text || placeholder);
    };
    let pause;
    const commit = () => {
      clearTimeout(pause);
      this.#commit(field, box.value);
    };
    box.oninput = () => {
      place(box.value);
      this.#draft(field);
      clearTimeout(pause);
      if (!field.compiles) pause = setTimeout(commit, TYPING_PAUSE);
    };
    box.onchange = box.onblur = commit;
    box.onkeydown = (event) => {
      const steps = { ArrowUp: 1, ArrowDown: -1 }[event.key] * (event.shiftKey ? 10 : 1);
      if (event.key === "Enter") commit();
      if (!steps || !Number.isFinite(Number(box.value))) return;
      event.preventDefault();
      box.value = tidy(Number(box.value) + steps * field.step);
      place(box.value);
      if (field.compiles) this.#draft(field);
      else commit();
    };
    slider.oninput = () => {
      box.value = tidy(slider.valueAsNumber);
      slider.setAttribute("aria-valuetext", box.value);
      // Each value of such a field needs its own compilation, so only the last is solved.
      if (field.compiles) this.#draft(field);
      else commit();
    };
    slider.onchange = () => {
      clearTimeout(pause);
      if (field.compiles) pause = setTimeout(commit, TYPING_PAUSE);
    };
    return this.#frame(field, box, "of-number", (text) => place((box.value = text)), slider);
  }

  /** An equation is solved on Enter or on leaving it, since each new one must be compiled. */
  #textRow(field) {
    const area = make("textarea", { rows: 1, spellcheck: false, autocapitalize: "off" });
    if (field.lines) area.placeholder = "total(catch1) <= 2";
    const fit = () => {
      const lines = area.value.split("\n").map((line) => Math.max(1, Math.ceil(line.length / 32)));
      area.rows = Math.min(12, lines.reduce((sum, each) => sum + each) + Boolean(field.lines));
    };
    const commit = () => this.#commit(field, area.value);
    area.oninput = () => {
      fit();
      this.#draft(field);
    };
    area.onblur = commit;
    area.onkeydown = (event) => {
      if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
      if (!field.lines) event.preventDefault();
      commit();
    };
    // Enter in a list of constraints also begins a new line, which changes nothing yet.
    if (field.lines) area.onkeyup = (event) => event.key === "Enter" && commit();
    return this.#frame(field, area, "of-text", (text) => fit((area.value = text)));
  }

  #methodRow(field) {
    const options = Object.entries(METHODS).map(([value, name]) => make("option", { value }, name));
    const select = make("select", {}, ...options);
    select.onchange = () => this.#commit(field, select.value);
    return this.#frame(field, select, "of-choice", (text) => (select.value = text));
  }

  #equationSection(equations) {
    const adder = { id: "adder", label: "new parameter" };
    const added = (id) => {
      const size = Math.abs(Number(this.edits.get(id))) || 1;
      const step = 10 ** (Math.floor(Math.log10(Number.isFinite(size) ? size : 1)) - 2);
      const field = { id, label: id.replace("added:", ""), about: "added", value: null, low: 0, high: 2 * size, step };
      field.remove = () => {
        section.fields.splice(section.fields.indexOf(field), 1);
        for (const each of [this.edits, this.drafts, this.rows, this.fields]) each.delete(id);
        section.fill();
        this.focus(adder.id);
        this.onEdit();
      };
      this.fields.set(id, field);
      return field;
    };
    const add = (id, text) => {
      this.edits.set(id, text);
      if (this.fields.has(id)) this.rows.get(id).show();
      else section.fields.splice(-1, 0, added(id));
      section.fill();
      this.focus(id);
      this.onEdit();
    };
    const earlier = [...this.edits.keys()].filter((id) => id.startsWith("added:")).map(added);
    const build = (field) => {
      if (field === adder) return this.#adderRow(add);
      return field.remove ? this.#numberRow(field) : this.#textRow(field);
    };
    const section = this.#section("Equations", true, [...equations, ...earlier, adder], build);
  }

  #adderRow(add) {
    const settings = { type: "text", required: true, autocomplete: "off", autocapitalize: "off" };
    const name = make("input", { ...settings, placeholder: "new parameter", "aria-label": "Name of a new parameter" });
    const value = make("input", { ...settings, placeholder: "value", "aria-label": "Value of the new parameter" });
    const element = make("form", { className: "row adder" }, name, value, make("button", {}, "Add"));
    element.onsubmit = (event) => {
      event.preventDefault();
      const given = [`added:${name.value.trim()}`, value.value];
      element.reset();
      add(...given);
    };
    return { element, input: name, show() {} };
  }
}
