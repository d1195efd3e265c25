// The page as a whole: which scenario is open, what state its answer is in, and the buttons.

import { Refusal, ask, download, scenarioNames, scenarioText } from "./api.js";
import { onThemeChange } from "./charts.js";
import { byId, counted, make, number, say, sentence } from "./dom.js";
import { Form } from "./form.js";
import { OptimumView, PIN_DASHES } from "./optimum.js";
import { RaceView } from "./race.js";
import { Solving } from "./solving.js";

const NO_SERVER = "The explorer's server does not answer. Start jaxfish explore again, and press Retry.";
const FADE_AFTER = 250; // milliseconds
const MOST_DIFFERENCES = 4;

const page = {
  source: null, // The open scenario: its name, and its text if the server does not have it.
  form: null,
  answer: null,
  asked: null, // The question that `answer` is to.
  pins: [],
  pinned: 0,
  tab: "optimum",
  failure: null,
  progress: null,
  opening: 0,
  isOpening: true,
  isTextEdited: false,
};

// What was typed outlives a reload and a change of scenario, for as long as the tab is open.
const memory = {
  get: (key) => attempt(() => JSON.parse(sessionStorage.getItem(key))),
  set: (key, value) => attempt(() => sessionStorage.setItem(key, JSON.stringify(value))),
};

/** A browser may forbid storage, or have too little. The page then works without it. */
function attempt(action) {
  try {
    return action();
  } catch {
    return null;
  }
}

const question = () => ({ ...page.source, edits: Object.fromEntries(page.form.edits) });
const race = new RaceView();
const optimum = new OptimumView({ restore: restorePin, remove: removePin, differences });
const solving = new Solving({
  question,
  wantsRace: () => page.tab === "methods",
  onChange: showState,
  onProgress: showProgress,
  onFailure: fail,
  onAnswer(kind, answer, asked) {
    page.progress = null;
    stopFading();
    if (kind === "race") return race.show(answer);
    if (kind === "solve" && answer.digest !== page.form.description.digest) return reopen();
    if (kind === "steady") return page.answer && optimum.showSteadyState(answer);
    Object.assign(page, { answer, asked });
    if (solving.isCurrent(kind)) {
      page.form.showErrors({});
      page.form.showFollowed(answer.values);
      if (page.tab === "file") showText();
    }
    optimum.show(page.answer, page.pins);
  },
});

function fail(error) {
  if (!(error instanceof Refusal)) console.error(error);
  const fields = Object.keys(error.fields ?? {});
  const others = page.form?.showErrors(error.fields ?? {}) ?? [];
  const text = error instanceof Refusal ? (fields.length ? others.join(" ") : error.message) : NO_SERVER;
  page.failure = { text, fields: fields.filter((id) => page.form.rows.has(id)), canRetry: !(error instanceof Refusal) };
  page.progress = null;
}

function showProgress(report) {
  page.progress = report;
  showState();
}

function progressText() {
  const { stage, subject, seconds, programs, iteration, residual } = page.progress ?? {};
  if (!stage || !subject) return page.isOpening ? "Opening" : "Solving";
  const clock = seconds >= 1 ? ` · ${Math.floor(seconds)} s` : "";
  if (stage === "compiling") return `Compiling ${subject}${programs ? ` · ${counted(programs, "program")}` : ""}${clock}`;
  if (iteration === undefined) return `Running ${subject}${clock}`;
  return `${sentence(subject)} · iteration ${number(iteration, 9)} · residual ${number(residual, 2)}${clock}`;
}

/** The one place that says whether what is drawn answers what the form holds. */
function showState() {
  const isDrafting = page.form?.drafts.size > 0;
  const isSettled = !page.isOpening && !isDrafting;
  const isCurrent = isSettled && solving.isCurrent("solve");
  const isRaceCurrent = isSettled && solving.isCurrent("race");
  const isDone = isCurrent && solving.isCurrent("steady") && (page.tab !== "methods" || isRaceCurrent);
  let [state, text] = ["working", progressText()];
  if (isDrafting) [state, text] = ["editing", "Editing: Enter solves"];
  else if (page.failure) [state, text] = ["refused", "Not solved"];
  else if (isDone && page.answer.optimum.ok) [state, text] = ["converged", "Up to date"];
  else if (isDone) [state, text] = ["failed", "Not converged"];
  const wasState = document.body.dataset.state;
  document.body.dataset.state = state;
  byId("status-text").textContent = text;
  byId("compiling").hidden = !(state === "working" && page.progress?.stage === "compiling" && !page.answer);
  const isSteadyBehind = solving.answered.steady !== solving.answered.solve;
  for (const [selector, isStale] of [["#answer", !isCurrent], ["#race", !isRaceCurrent], [".of-steady", isSteadyBehind]]) {
    for (const element of document.querySelectorAll(selector)) {
      element.classList.toggle("stale", isStale);
      element.setAttribute("aria-busy", isStale);
    }
  }
  for (const button of document.querySelectorAll("#pin, [data-download]")) {
    // A scenario that the solver refuses can still be saved.
    const isKept = button.dataset.download === "scenario" && isSettled && page.failure?.fields.length === 0;
    button.setAttribute("aria-disabled", !(isCurrent || isKept));
  }
  byId("status").classList.toggle("slow", state === "working" && Boolean(page.progress));
  fadeStale();
  showFailure();
  if (state !== wasState) announce(state, text);
}

/**
 * Whatever is out of date fades, after a moment in which no new answer has come. Without that
 * moment every quick solve would flicker.
 */
function fadeStale() {
  const isOut = (element) => element.matches(".stale, [aria-disabled=true]");
  const elements = [...document.querySelectorAll(".result, .of-steady, [aria-disabled]")];
  for (const element of elements) if (!isOut(element)) element.classList.remove("faded");
  if (!elements.some((element) => isOut(element) && !element.matches(".faded"))) return stopFading();
  page.fading ??= setTimeout(() => {
    for (const element of elements) element.classList.toggle("faded", isOut(element));
    page.fading = null;
  }, FADE_AFTER);
}

function stopFading() {
  clearTimeout(page.fading);
  page.fading = null;
}

function showFailure() {
  if (page.failure === page.shownFailure) return;
  const { text, fields = [], canRetry } = (page.shownFailure = page.failure) ?? {};
  const button = (label, onclick) => make("button", { type: "button", onclick }, label);
  const links = fields.map((id) => button(`Go to ${page.form.nameOf(id)}`, () => showInputs(true, id)));
  const named = fields.map((id) => `${page.form.nameOf(id)}: ${page.form.errors[id]}.`).join(" ");
  const old = page.answer && !canRetry ? " What is drawn is for earlier inputs." : "";
  const retry = canRetry ? [button("Retry", () => (page.form ? edited() : location.reload()))] : [];
  const words = [text?.replace(/([^.])$/, "$1."), fields.length && "An input needs correcting."].filter(Boolean).join(" ");
  byId("problem").replaceChildren(`${words}${old} `, make("span", { className: "unseen" }, named), ...links, ...retry);
  byId("problem").hidden = !page.failure;
}

/** Tell a screen reader the outcome, once the inputs have come to rest. */
function announce(state, text) {
  clearTimeout(page.announcing);
  const profit = state === "converged" ? `. Profit ${number(page.answer.optimum.objective, 6)}.` : "";
  page.announcing = setTimeout(() => (byId("announcement").textContent = text + profit), 700);
}

function edited(isNewScenario = false) {
  page.failure = null;
  memory.set(`edits ${page.source.name}`, [...page.form.edits]);
  solving.update(isNewScenario);
}

function buildForm(description, edits) {
  page.form = new Form(byId("form"), description, new Map(edits), { onEdit: edited, onDraft: showState });
  if (byId("filter").value) page.form.filter(byId("filter").value);
}

/** Open a scenario. If the server refuses it, the error is thrown and the page stays as it was. */
async function open(source, edits, { keepsPins = false } = {}) {
  const turn = ++page.opening;
  page.isOpening = true;
  showState();
  try {
    const description = await ask("form", source, { onProgress: showProgress });
    if (turn !== page.opening) return;
    if (!keepsPins) Object.assign(page, { pins: [], pinned: 0 });
    Object.assign(page, { source, answer: null, progress: null });
    if (source.text !== undefined) memory.set(`text ${source.name}`, source.text);
    memory.set("open", source.name);
    if (!listed(source.name)) byId("scenario").append(make("option", { value: source.name }, source.name));
    byId("scenario").value = source.name;
    byId("description").textContent = description.description;
    document.title = `${source.name} · jaxfish explorer`;
    optimum.clear();
    race.clear();
    buildForm(description, edits);
    edited(true);
  } finally {
    if (turn === page.opening) page.isOpening = false;
    showState();
  }
}

/** The server was started again with a file that has changed, so the form's values are not its own. */
function reopen() {
  return open(page.source, [...page.form.edits]).catch((error) => {
    fail(error);
    solving.refuse();
  });
}

const listed = (name) => [...byId("scenario").options].some((option) => option.value === name);

async function openByName(name) {
  const text = page.served.includes(name) ? undefined : memory.get(`text ${name}`);
  try {
    await open(text ? { name, text } : { name }, memory.get(`edits ${name}`) ?? []);
  } catch (error) {
    byId("scenario").value = page.source?.name ?? name;
    fail(error);
    showState();
  }
}

// Pins

function differences(pin) {
  if (pin.source.name !== page.source.name || pin.source.text !== page.source.text) return "another scenario file";
  const [then, now] = [pin.question.edits, page.asked.edits];
  const text = (edits, id) => edits[id] ?? page.form.fields.get(id)?.value;
  const ids = Object.keys({ ...then, ...now }).filter((id) => text(then, id) !== text(now, id));
  const parts = ids.map((id) => {
    const isLong = id === "constraints" || id.startsWith("equation:");
    return `${page.form.nameOf(id)} ${isLong ? "edited" : `${text(then, id) || "none"} → ${text(now, id) || "none"}`}`;
  });
  const more = parts.length > MOST_DIFFERENCES ? `, and ${parts.length - MOST_DIFFERENCES} more` : "";
  return parts.slice(0, MOST_DIFFERENCES).join(", ") + more || "no change";
}

function pin() {
  // The oldest pin makes way, so that each keeps a line style of its own.
  if (page.pins.length >= PIN_DASHES.length) page.pins.shift();
  const dash = PIN_DASHES.find((each) => page.pins.every((other) => other.dash !== each));
  const label = String.fromCharCode(65 + (page.pinned++ % 26));
  page.pins.push({ label, dash, source: page.source, question: page.asked, answer: page.answer });
  showTab("optimum");
  optimum.show(page.answer, page.pins);
}

function removePin(removed) {
  page.pins = page.pins.filter((each) => each !== removed);
  optimum.show(page.answer, page.pins);
  byId("pin").focus();
}

function restorePin({ source, question: { edits } }) {
  byId("pin").focus();
  if (source !== page.source) return open(source, Object.entries(edits), { keepsPins: true }).catch(fail);
  buildForm(page.form.description, Object.entries(edits));
  edited();
}

// The scenario as text

async function showText() {
  if (page.isTextEdited || !page.form) return;
  // While a field is wrong, the text is that of the last inputs that were solved.
  const text = await scenarioText(question()).catch(() => scenarioText(page.answer ? page.asked : page.source)).catch(() => null);
  if (text !== null && !page.isTextEdited) byId("text").value = text;
}

function keepText(isEdited) {
  page.isTextEdited = isEdited;
  memory.set("draft", isEdited ? byId("text").value : null);
}

async function solveText(name) {
  const solver = [...page.form.edits].filter(([id]) => id.startsWith("solver:"));
  say(byId("text-error"), "");
  try {
    await open({ name, text: byId("text").value }, solver, { keepsPins: true });
    keepText(false);
    showTab("optimum");
    byId("tab-optimum").focus();
  } catch (error) {
    say(byId("text-error"), error instanceof Refusal ? error.message : NO_SERVER);
  }
}

/** A name for a scenario that is given as text, which is not that of one the server has. */
function nameFor(name) {
  return page.served.includes(name) ? `${name.replace(/\.toml$/, "")}-edited.toml` : name;
}

async function upload() {
  const [file] = byId("upload").files;
  if (!file) return;
  const bytes = new Uint8Array(await file.arrayBuffer());
  const encoding = { "255,254": "utf-16le", "254,255": "utf-16be" }[bytes.slice(0, 2).join()] ?? "utf-8";
  const text = attempt(() => new TextDecoder(encoding, { fatal: true }).decode(bytes));
  byId("text").value = text ?? new TextDecoder("windows-1252").decode(bytes);
  byId("upload").value = "";
  keepText(true);
  await solveText(nameFor(file.name));
}

// Layout

const tabs = [...document.querySelectorAll("[role=tab]")];

function showTab(name) {
  page.tab = name;
  for (const tab of tabs) {
    const panel = tab.getAttribute("aria-controls");
    tab.setAttribute("aria-selected", panel === name);
    tab.tabIndex = panel === name ? 0 : -1;
    byId(panel).hidden = panel !== name;
  }
  if (name !== "methods") race.pause();
  if (name === "file") showText();
  if (page.form) solving.resume();
}

function showInputs(isShown, field) {
  byId("fold").setAttribute("aria-expanded", isShown);
  document.body.classList.toggle("folded", !isShown);
  if (field) page.form.focus(field);
}

/** A button that is `aria-disabled` keeps the focus, which a disabled one would lose. */
function whenEnabled(button, action) {
  button.onclick = () => button.getAttribute("aria-disabled") === "true" || action();
}

tabs.forEach((tab, index) => {
  tab.onclick = () => showTab(tab.getAttribute("aria-controls"));
  tab.onkeydown = ({ key }) => {
    const next = tabs.at({ ArrowRight: (index + 1) % tabs.length, ArrowLeft: index - 1, Home: 0, End: -1 }[key] ?? index);
    if (next === tab) return;
    next.focus();
    next.click();
  };
});
for (const button of document.querySelectorAll("[data-download]")) {
  whenEnabled(button, async () => {
    button.setAttribute("aria-busy", true);
    try {
      await download(button.dataset.download, { ...question(), pins: page.pins.map((each) => each.question) });
    } catch (error) {
      fail(error);
      showState();
    }
    button.removeAttribute("aria-busy");
  });
}
whenEnabled(byId("pin"), pin);
byId("scenario").onchange = () => openByName(byId("scenario").value);
byId("filter").oninput = () => {
  showInputs(true);
  page.form?.filter(byId("filter").value);
};
byId("fold").onclick = () => showInputs(document.body.classList.contains("folded"));
byId("reset").onclick = () => {
  buildForm(page.form.description, []);
  edited();
};
byId("text").oninput = () => keepText(true);
byId("apply").onclick = () => solveText(nameFor(page.source.name));
byId("discard").onclick = () => {
  keepText(false);
  say(byId("text-error"), "");
  showText();
};
byId("choose").onclick = () => byId("upload").click();
byId("upload").onchange = upload;
onThemeChange(() => {
  if (page.answer) optimum.show(page.answer, page.pins);
  race.draw();
});

try {
  page.served = await scenarioNames();
  byId("scenario").append(...page.served.map((name) => make("option", { value: name }, name)));
  if (memory.get("draft")) [byId("text").value, page.isTextEdited] = [memory.get("draft"), true];
  // A new run of the command opens its own scenario, though the tab may remember another.
  const last = memory.get("first") === page.served[0] && memory.get("open");
  memory.set("first", page.served[0]);
  await openByName(page.served.includes(last) || memory.get(`text ${last}`) ? last : page.served[0]);
} catch (error) {
  fail(error);
  showState();
}
