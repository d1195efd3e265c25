// Keeping the answers up with the inputs, with one question to the server at a time.

import { ask } from "./api.js";

const PATIENCE = 150; // milliseconds that an outdated solve may still take, during a drag
const SETTLING = 250; // milliseconds of rest before the slower questions are asked
const QUICK = 0.15; // seconds within which a steady state can follow each optimum of a drag

export class Solving {
  /**
   * `question()` gives the inputs as they are now, and `wantsRace()` whether the methods are on
   * show. `onAnswer(kind, answer, question)`, `onFailure(error)` and `onProgress(report)` are
   * told what comes back, and `onChange()` whenever `isCurrent` may have changed.
   */
  constructor(handlers) {
    Object.assign(this, handlers);
    this.version = 0;
    this.firstVersion = 0;
    this.answered = {};
    this.isSteadyQuick = false;
  }

  isCurrent(kind) {
    return this.answered[kind] === this.version;
  }

  /** The inputs have changed. With `isNewScenario`, an answer to the old ones is not even drawn. */
  update(isNewScenario = false) {
    this.version += 1;
    this.changedAt = performance.now();
    if (isNewScenario) [this.firstVersion, this.isSteadyQuick] = [this.version, false];
    if (this.request) {
      const { kind, began, controller } = this.request;
      setTimeout(() => controller.abort(), kind === "race" ? 0 : began + PATIENCE - performance.now());
    }
    this.resume();
  }

  /** Count nothing as answered, and ask nothing more until the inputs change. */
  refuse() {
    this.refused = ++this.version;
    this.onChange();
  }

  /** Ask whatever is wanted and not yet answered. */
  resume() {
    this.#askNext();
    this.onChange();
  }

  #askNext() {
    clearTimeout(this.timer);
    if (this.request || this.refused === this.version) return;
    const kind = ["solve", this.wantsRace() && "race", "steady"].find((each) => each && !this.isCurrent(each));
    if (!kind) return;
    const rest = this.changedAt + SETTLING - performance.now();
    if (kind !== "solve" && rest > 0) this.timer = setTimeout(() => this.resume(), rest);
    else this.#ask(kind, this.version, this.question());
  }

  async #ask(kind, version, question) {
    const controller = new AbortController();
    this.request = { kind, controller, began: performance.now() };
    const answer = await ask(kind, question, { signal: controller.signal, onProgress: this.onProgress }).catch((error) => {
      if (version !== this.version) return;
      this.refused = version;
      this.onFailure(error);
    });
    this.request = null;
    // An answer that a drag has just passed is still drawn, and stays marked as out of date.
    const isDrawn = answer && version >= (kind === "race" ? this.version : this.firstVersion);
    if (isDrawn) this.answered[kind] = version;
    // The time of an answer that had to be compiled says nothing of the next.
    if (isDrawn && kind === "steady") this.isSteadyQuick = answer.compiled || answer.seconds < QUICK;
    // The next question goes out first, so that the server works while the page draws.
    if (isDrawn && kind === "solve" && this.isSteadyQuick && !answer.compiled) this.#ask("steady", version, question);
    else this.#askNext();
    if (isDrawn) this.onAnswer(kind, answer, question);
    this.onChange();
  }
}
