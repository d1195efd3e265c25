// The methods side by side: a replay of each one's iterates, on one count of iterations.

import { Charts, colour, line, swatch } from "./charts.js";
import { byId, counted, make, number, say, showCommands, statusName, table, withUnit } from "./dom.js";
import { methodName } from "./form.js";
import { colours } from "./optimum.js";

const REPLAY_SECONDS = 7;
const SMALLEST = 1e-16; // A logarithmic axis has no zero.
const SHORT_NAMES = { fbs: "sweep", direct: "ascent", newton: "Newton", textbook: "textbook sweep" };
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

export class RaceView {
  constructor() {
    this.charts = new Charts(byId("race-charts"));
    byId("play").onclick = () => (this.timer ? this.pause() : this.play());
    byId("frame").oninput = () => {
      this.pause();
      this.draw();
    };
  }

  clear() {
    this.pause();
    this.answer = null;
    byId("race").hidden = byId("race-refusal").hidden = true;
    this.charts.draw([]);
  }

  show(answer) {
    if (answer.refusal) {
      this.clear();
      return say(byId("race-refusal"), answer.refusal);
    }
    const isFirst = !this.answer;
    say(byId("race-refusal"), "");
    this.pause();
    this.answer = answer;
    const { runs } = answer;
    this.iterations = [...new Set([0, ...runs.flatMap((run) => run.history.iteration)])].sort((a, b) => a - b);
    this.best = runs.filter((run) => run.ok).sort((a, b) => b.objective - a.objective)[0];
    byId("frame").max = this.iterations.length - 1;
    byId("frame").value = byId("frame").max;
    byId("race").hidden = false;
    const rows = runs.map((run, i) => [
      make("span", { className: "entry" }, swatch(this.#colourOf(i)), methodName(run.key)),
      make("span", { className: run.ok ? "" : "error" }, run.ok ? statusName(run.status) : run.message),
      number(run.objective, 9),
      number(run.residual, 2),
      number(run.iterations, 9),
      number(run.evaluations, 9),
    ]);
    const headings = ["Method", "Outcome", "Profit", "Residual", "Iterations", "Evaluations"];
    byId("race-table").replaceChildren(table(headings, rows, [2, 3, 4, 5]));
    showCommands(byId("race-commands"), [answer.command], answer.download);
    if (isFirst && !stillness.matches) this.play();
    else this.draw();
  }

  play() {
    const slider = byId("frame");
    const last = Number(slider.max);
    const first = slider.valueAsNumber < last ? slider.valueAsNumber : 0;
    const began = performance.now();
    const advance = () => {
      // The clock sets the frame, so a slow machine skips frames and takes no longer.
      slider.value = first + Math.floor((last * (performance.now() - began)) / (1000 * REPLAY_SECONDS));
      this.draw();
      if (slider.valueAsNumber < last) this.timer = setTimeout(advance, 40);
      else this.pause();
    };
    byId("play").textContent = "Pause";
    advance();
  }

  pause() {
    clearTimeout(this.timer);
    this.timer = null;
    byId("play").textContent = "Play";
  }

  /** The methods take their colours from the end of the palette, and the species from its start. */
  #colourOf(index) {
    return colour([3, 4, 5, 7][index], 8);
  }

  draw() {
    if (!this.answer) return;
    const { runs, controls, time_unit: unit } = this.answer;
    const now = this.iterations[byId("frame").valueAsNumber];
    byId("frame-label").textContent = `Iteration ${number(now, 9)}`;
    byId("frame").setAttribute("aria-valuetext", `iteration ${now}`);
    const palette = colours(this.answer);
    const groups = [...new Set(controls.map(({ group }) => group))];
    const entry = (color, name) => make("span", { className: "entry" }, swatch(color), name);
    byId("race-legend").replaceChildren(...groups.map((group) => entry(palette.get(group), group)));

    // The policies share one scale, which is the optimum's, so that they can be compared by eye.
    const values = (this.best ? [this.best] : runs).flatMap((run) => run.control.flat()).filter(Number.isFinite);
    values.sort((a, b) => a - b);
    const [low, peak, usual] = [Math.min(values[0], 0), values.at(-1), values[Math.floor(0.95 * values.length)]];
    // A brief spike would flatten everything else, so it is let run off the top.
    const isCut = usual > 0 && peak > 8 * usual;
    const high = isCut ? 4 * usual : Math.max(peak, 0);
    byId("race-cut").hidden = !isCut;
    const y = high > low ? { range: [low - 0.04 * (high - low), high + 0.2 * (high - low)] } : {};
    const reached = runs.map((run) => run.history.iteration.findLastIndex((each) => each <= now));
    const policies = runs.map((run, r) => {
      const hasEnded = reached[r] === run.policies.length - 1;
      const lines = (policy, look) =>
        controls.map(({ name, group }, i) => line(name, run.time, policy[i], { color: palette.get(group), step: true, ...look }));
      const target = this.best ? lines(this.best.control, { width: 6, opacity: 0.18, quiet: true }) : [];
      const progress = `residual ${number(run.history.residual[reached[r]], 2)}`;
      return {
        key: run.key,
        title: methodName(run.key),
        unit: hasEnded ? `${statusName(run.status).toLowerCase()} after ${counted(run.iterations, "iteration")}` : progress,
        failed: hasEnded && !run.ok,
        traces: [...target, ...lines(hasEnded ? run.control : (run.policies[reached[r]] ?? run.control), { width: 1.75 })],
        x: { title: withUnit("time", unit) },
        y,
      };
    });

    const course = (key, title, unit, measure) => {
      const sizes = runs.map((run) => measure(run.history).map((each) => (each === null ? null : Math.max(each, SMALLEST))));
      const powers = sizes.flat().filter(Number.isFinite).map(Math.log10);
      const traces = runs.flatMap((run, r) => {
        const [x, seen] = [run.history.iteration.map((each) => each + 1), reached[r] + 1];
        const color = this.#colourOf(r);
        return [
          line("", x, sizes[r], { color, width: 1, opacity: 0.3, quiet: true }),
          line(methodName(run.key), x.slice(0, seen), sizes[r].slice(0, seen), { color, width: 2.5 }),
        ];
      });
      const range = powers.length ? [Math.min(...powers) - 0.3, Math.max(...powers) + 0.3] : [-1, 1];
      const x = { title: "iteration, from 1", type: "log", dtick: 1 };
      const legend = runs.map((run, r) => entry(this.#colourOf(r), SHORT_NAMES[run.key]));
      return { key, title, unit, traces, legend, x, y: { type: "log", exponentformat: "power", minexponent: 1, range } };
    };
    const top = this.best?.history.objective.at(-1) ?? Math.max(...runs.flatMap((run) => run.history.objective.filter(Number.isFinite)));
    const gap = ({ objective }) => objective.map((each) => (each === null ? null : Math.abs(top - each) / (Math.abs(top) || 1)));
    this.charts.draw([
      ...policies.slice(0, 2),
      course("residual", "Optimality residual", "", (history) => history.residual),
      course("gap", "Gap to the best profit", "as a share of it", gap),
      ...policies.slice(2),
    ]);
  }
}
