// The view of one optimum, its steady state, and the pinned results.

import { Charts, colour, ink, line, swatch } from "./charts.js";
import { byId, counted, make, number, say, showCommands, statusName, table, withUnit } from "./dom.js";

export const PIN_DASHES = ["dash", "dashdot", "longdash"];
const MOST_ARCS = 40;

/** The colour of each species, and of each other state or control, by its group's name. */
export function colours({ states, controls }) {
  const groups = [...new Set([...states, ...controls].map(({ group }) => group))];
  return new Map(groups.map((group, index) => [group, colour(index, groups.length)]));
}

const perTime = (unit, time) => `${unit || ""} per ${time.replace(/(?<=\w\w)s$/, "") || "unit time"}`.trim();
const change = (value, base) => `${value >= base ? "+" : "−"}${number(Math.abs(value - base), 4)}`;

function comparison(value, base) {
  if (value === null || base === null) return "–";
  if (value === base) return "the same";
  const share = base ? ` (${value >= base ? "+" : "−"}${number(Math.abs((100 * (value - base)) / base), 3)}%)` : "";
  return change(value, base) + share;
}

/** With no final time, the best path may lead to a rival of the most profitable steady state. */
function settlesElsewhere({ ok, steady_state: ends, paths }, { state }) {
  const isApart = (end, i) => Math.abs(end - state[i]) > 0.01 * Math.max(Math.abs(end), Math.abs(paths.state[i][0]));
  return ok && ends?.some(isApart);
}

export class OptimumView {
  /** `actions` has `restore` and `remove` for a pin, and `differences`, which describes it. */
  constructor(actions) {
    this.actions = actions;
    this.charts = new Charts(byId("charts"));
    this.hiddenGroups = new Set();
    byId("apart").onchange = byId("current-value").onchange = () => this.drawCharts();
  }

  clear() {
    this.answer = this.steady = null;
    this.hiddenGroups.clear();
    byId("answer").hidden = true;
    this.charts.draw([]);
  }

  /** The last steady state stays on show, marked as stale, until that of this answer comes. */
  show(answer, pins) {
    Object.assign(this, { answer, pins });
    const { optimum } = answer;
    byId("answer").hidden = false;
    byId("answer").classList.toggle("failed", !optimum.ok);
    this.#showFigures();
    if (!this.steady) this.#describeSteadyState();
    this.#showTables();
    this.#showPins();
    showCommands(byId("commands"), [answer.command, answer.steady_command], answer.download);
    this.drawCharts();
  }

  showSteadyState(steady) {
    this.steady = steady;
    this.#describeSteadyState();
    this.charts.drawLevels(this.#panels());
  }

  drawCharts() {
    if (this.answer) this.charts.draw(this.#panels());
  }

  #showFigures() {
    const { optimum } = this.answer;
    const last = this.pins.at(-1);
    byId("profit-title").textContent = optimum.ok ? "Discounted profit" : "Profit of the last attempt";
    byId("profit").textContent = number(optimum.objective, 8);
    byId("profit").dataset.value = optimum.objective;
    byId("profit-unit").textContent = optimum.money_unit;
    const against = last && `${comparison(optimum.objective, last.answer.optimum.objective)} against pin ${last.label}`;
    const value = optimum.objective_error ? `Present value for ever, ±${number(optimum.objective_error, 1)}` : "Present value";
    byId("profit-note").textContent = optimum.ok ? (against?.replace("same against", "same as") ?? value) : "Not an optimum";
    byId("verdict").textContent = optimum.ok ? "Converged" : "Not converged";
    const facts = [optimum.method, counted(optimum.iterations, "iteration"), `residual ${number(optimum.residual, 2)}`];
    byId("solver-note").textContent = facts.join(" · ");
    const notes = optimum.message.replace(/^Converged\.\s*/, "");
    say(byId("message"), notes);
    byId("message").classList.toggle("bad", !optimum.ok);
    byId("thinned").hidden = !optimum.is_thinned;
  }

  #describeSteadyState() {
    const [{ optimum }, steady] = [this.answer, this.steady];
    byId("steady-profit").textContent = steady ? number(steady.profit, 6) : "…";
    byId("steady-unit").textContent = steady?.ok ? perTime(optimum.money_unit, optimum.time_unit) : "";
    let verdict = steady?.ok ? (steady.stable ? "Stable under a constant control" : "Needs feedback to hold") : "None: see below";
    if (steady?.ok && settlesElsewhere(optimum, steady)) verdict = "From this start, the path settles elsewhere";
    byId("steady-note").textContent = steady ? verdict : "Being found";
    if (!steady) return byId("steady").replaceChildren(make("p", { className: "quiet" }, "Being found."));
    const notes = steady.message.replace(/^Converged\.\s*/, "");
    const parts = notes ? [make("p", { className: steady.ok ? "quiet" : "" }, notes)] : [];
    if (steady.ok) {
      const rows = (variables, ...columns) =>
        variables.map(({ name, unit }, i) => [withUnit(name, unit), ...columns.map((column) => number(column[i]))]);
      parts.unshift(
        table(["State", "Level", "Catch", "Shadow price"], rows(optimum.states, steady.state, steady.catch, steady.costate), [1, 2, 3]),
        table(["Control", "Level", "Landing tax"], rows(optimum.controls, steady.control, steady.tax), [1, 2]),
      );
    }
    byId("steady").replaceChildren(...parts);
  }

  #showTables() {
    const { arcs, constraints } = this.answer.optimum;
    const rows = arcs.slice(0, MOST_ARCS).map((arc) => [arc.control, arc.kind, number(arc.start), number(arc.end)]);
    const more = arcs.length > MOST_ARCS ? make("p", { className: "quiet" }, `And ${arcs.length - MOST_ARCS} more.`) : "";
    byId("arcs").hidden = !arcs.length;
    byId("arcs").replaceChildren(make("h2", {}, "Arcs of the policy"), table(["Control", "Arc", "From", "To"], rows, [2, 3]), more);
    const prices = constraints.map(({ text, violation, price }) => [text, number(violation, 2), number(price)]);
    byId("constraints").hidden = !constraints.length;
    byId("constraints").replaceChildren(make("h2", {}, "Constraints"), table(["Constraint", "Broken by", "Price"], prices, [1, 2]));
  }

  #showPins() {
    const rows = this.pins.map((pin) => {
      const { optimum } = pin.answer;
      const button = (text, act) =>
        make("button", { type: "button", "aria-label": `${text} pin ${pin.label}`, onclick: () => act(pin) }, text);
      return [
        make("span", { className: "entry" }, swatch(ink(), pin.dash), `Pin ${pin.label}`),
        this.actions.differences(pin),
        number(optimum.objective, 8) + (optimum.ok ? "" : ` (${statusName(optimum.status).toLowerCase()})`),
        optimum.ok && this.answer.optimum.ok ? comparison(this.answer.optimum.objective, optimum.objective) : "–",
        make("span", { className: "actions" }, button("Restore", this.actions.restore), button("Remove", this.actions.remove)),
      ];
    });
    byId("pins").hidden = !rows.length;
    byId("pins").replaceChildren(table(["Pinned", "From the pin to now", "Its profit", "Change", "Actions"], rows, [2, 3]));
  }

  #showLegend(palette) {
    const styles = [
      ...(this.steady?.ok ? [["dot", "steady state"]] : []),
      ...(this.answer.optimum.floor?.some((level) => level !== null) ? [["band", "floor"]] : []),
      ...this.pins.map((pin) => [pin.dash, `pin ${pin.label}`]),
    ];
    const signature = JSON.stringify([[...palette], styles, ink()]);
    if (signature === this.legendSignature && this.hiddenGroups.size === this.legendHidden) return;
    [this.legendSignature, this.legendHidden] = [signature, this.hiddenGroups.size];
    const switches = [...palette].map(([group, color]) => {
      const settings = { type: "button", className: "entry", title: "Show or hide", "aria-pressed": !this.hiddenGroups.has(group) };
      const button = make("button", settings, swatch(color), group);
      button.onclick = () => {
        const isShown = this.hiddenGroups.delete(group);
        if (!isShown) this.hiddenGroups.add(group);
        button.setAttribute("aria-pressed", isShown);
        this.legendHidden = this.hiddenGroups.size;
        this.drawCharts();
      };
      return button;
    });
    const keys = styles.map(([dash, name]) => make("span", { className: "entry quiet" }, swatch(ink(), dash), name));
    byId("legend").replaceChildren(...switches, ...keys);
  }

  #panels() {
    const [{ optimum }, steady] = [this.answer, this.steady];
    const palette = colours(optimum);
    this.#showLegend(palette);
    const isCurrentValue = byId("current-value").checked;
    const panels = new Map();

    /** A result's path for the variable of this name, if it has one. */
    const pathOf = (result, kind, name) => {
      const variables = kind === "control" ? result.controls : result.states;
      const path = result.paths[kind][kind === "profit" ? 0 : variables.findIndex((each) => each.name === name)];
      if (kind !== "costate" || !isCurrentValue) return path;
      return path?.map((price, i) => (price === null ? null : price * Math.exp(result.discount * result.time[i])));
    };

    const add = (kind, title, unit, { name, group }, level, floor) => {
      const path = pathOf(optimum, kind, name);
      if (this.hiddenGroups.has(group) || (kind === "catch" && path.every((value) => value === null))) return;
      const heading = byId("apart").checked && group && !title.endsWith(`: ${group}`) ? `${title}, ${group}` : title;
      const key = `${heading}|${unit}`;
      if (!panels.has(key)) {
        const x = { title: withUnit("time", optimum.time_unit) };
        panels.set(key, { key, title: heading, unit, x, traces: [], levels: [], summary: `${heading}.`, failed: !optimum.ok });
      }
      const panel = panels.get(key);
      const style = { color: palette.get(group) ?? ink(), step: kind === "control" };
      const ends = [optimum.time[0], optimum.time.at(-1)];
      if (Number.isFinite(floor)) panel.traces.push(line("", ends, [floor, floor], { ...style, width: 6, opacity: 0.25, quiet: true }));
      if (Number.isFinite(level)) panel.levels.push({ value: level, color: style.color });
      for (const { answer, label, dash } of this.pins) {
        const pinned = pathOf(answer.optimum, kind, name);
        const look = { ...style, width: 1.5, dash, opacity: 0.75 };
        if (pinned) panel.traces.push(line(`${name}, pin ${label}`, answer.optimum.time, pinned, look));
      }
      panel.traces.push(line(name, optimum.time, path, { ...style, width: 2.25 }));
      if (panel.summary.length < 500) panel.summary += ` ${name} goes from ${number(path[0], 3)} to ${number(path.at(-1), 3)}.`;
    };

    const settled = steady?.ok ? steady : {};
    const { states, controls, money_unit: money, time_unit: time } = optimum;
    const named = (title, variables) => (new Set(variables.map(({ noun }) => noun)).size === 1 ? `${title}: ${variables[0].noun}` : title);
    const policy = named(optimum.ok ? "Optimal policy" : "Last attempt", controls);
    const others = named("Other states", states.filter((each) => !each.is_stock));
    controls.forEach((each, i) => add("control", policy, each.unit, each, settled.control?.[i]));
    states.forEach((each, i) => add("state", each.is_stock ? "Stocks" : others, each.unit, each, settled.state?.[i], optimum.floor?.[i]));
    // The steady state's price is a current value, which a present value meets only at no discount.
    const prices = isCurrentValue || optimum.discount === 0 ? settled.costate : undefined;
    const valuation = `${isCurrentValue ? "current" : "present"} value`;
    states.forEach((each, i) => {
      const unit = [money && each.unit && `${money} per ${each.unit}`, valuation].filter(Boolean).join(", ");
      add("costate", each.is_stock ? "Shadow prices" : "Other shadow prices", unit, each, prices?.[i]);
    });
    // With pulses, the steady state's flows are means over a period, and the path's are not.
    const [flows, when] = optimum.is_pulsed ? [{}, ", at the start of each interval"] : [settled, ""];
    add("profit", "Profit", `${perTime(money, time)}, undiscounted${when}`, { name: "profit" }, flows.profit);
    states.forEach((each, i) => {
      const unit = perTime(optimum.is_catch_in_stock_units && each.unit, time) + when;
      if (each.is_stock) add("catch", "Catch", unit, each, flows.catch?.[i]);
    });
    return [...panels.values()];
  }
}
