// Line charts, drawn by Plotly. Titles and legends are the page's own, so that they stay plain text.

import { make, say } from "./dom.js";

const dark = matchMedia("(prefers-color-scheme: dark)");
const touch = matchMedia("(pointer: coarse)");
// Okabe and Ito's colours, which stay distinct to colour-blind readers.
const COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8A6D3B", "#888888"];
const MARGIN = { l: 52, r: 12, t: 6, b: 20 };
const CONFIG = { displayModeBar: false, showTips: false, doubleClick: false };
const AT_ONCE = { mode: "immediate", transition: { duration: 0 }, frame: { duration: 0, redraw: false } };

export const ink = () => (dark.matches ? "#dbe4ea" : "#1b2a33");
export const onThemeChange = (redraw) => dark.addEventListener("change", redraw);

/** The colour of one of `count` things. Many, such as ages, run through the spectrum in order. */
export function colour(index, count) {
  if (count > COLOURS.length) return `hsl(${Math.round(265 - (250 * index) / (count - 1))}, 62%, 48%)`;
  return dark.matches && index === 0 ? "#4DA6E0" : COLOURS[index];
}

/** Plotly reads tags, entities and %{...} in a name. */
const literal = (text) => text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

/** A line for Plotly. A `step` is held until the next time, as a control is. */
export function line(name, x, y, { color, width = 2, dash = "solid", step = false, opacity = 1, quiet = false }) {
  const hover = quiet ? { hoverinfo: "skip" } : { hovertemplate: `${literal(name)}: %{y:.5~g}<extra></extra>` };
  return { type: "scatter", mode: "lines", x, y, opacity, ...hover, line: { color, width, dash, shape: step ? "hv" : "linear" } };
}

/** A sample of a line's style, for a legend. */
export function swatch(color, dash = "solid") {
  const sample = make("span", { className: `swatch ${dash}`, "aria-hidden": "true" });
  sample.style.color = color;
  return sample;
}

/**
 * A grid of charts that keeps its elements, and the user's zoom, from one drawing to the next.
 *
 * Drawing is most of the wait after a slider moves. So a chart out of sight is blanked and drawn
 * when it comes into view, and sizes come from observers, since asking for one lays the page out.
 */
export class Charts {
  constructor(container) {
    this.container = container;
    this.cards = new Map();
    const cardOf = (plot) => this.cards.get(plot.parentNode.dataset.chart);
    this.sizes = new ResizeObserver((entries) => {
      for (const { target, contentRect: size } of entries.filter((entry) => entry.contentRect.width)) {
        const card = cardOf(target);
        if (card.size?.width !== size.width || card.size.height !== size.height) this.#update(card, { size, isDrawn: false });
      }
    });
    this.sights = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) {
        if (target.isConnected) this.#update(cardOf(target), { isSeen: isIntersecting });
      }
    });
    addEventListener("beforeprint", () => this.cards.forEach((card) => this.#update(card, {}, true)));
  }

  /** Each panel has a `key`, `title`, `unit`, `traces` and `x`, and may have `y`, `legend` and `levels`. */
  draw(panels) {
    const keys = new Set(panels.map(({ key }) => key));
    for (const [key, card] of this.cards) {
      if (keys.has(key)) continue;
      this.sizes.unobserve(card.plot);
      this.sights.unobserve(card.plot);
      Plotly.purge(card.plot);
      card.element.remove();
      this.cards.delete(key);
    }
    panels.forEach((panel, place) => {
      const card = this.cards.get(panel.key) ?? this.#card(panel.key);
      if (this.container.children[place] !== card.element) {
        this.container.insertBefore(card.element, this.container.children[place] ?? null);
      }
      say(card.title, panel.title);
      say(card.unit, panel.unit && ` (${panel.unit})`);
      say(card.across, panel.x.title);
      if (panel.legend) card.legend.replaceChildren(...panel.legend);
      card.element.classList.toggle("failed", Boolean(panel.failed));
      card.plot.setAttribute("aria-label", panel.summary ?? panel.title);
      this.#update(card, { panel, isDrawn: false });
    });
  }

  /** Move the panels' level lines. They are the page's own elements, so few charts are redrawn. */
  drawLevels(panels) {
    for (const { key, levels } of panels) {
      const card = this.cards.get(key);
      const panel = { ...card.panel, levels };
      this.#update(card, { panel, isDrawn: card.isDrawn && rangeFor(panel, card.range) === card.range });
    }
  }

  #placeLevels({ plot, panel, levels }) {
    const [low, high] = plot.layout.yaxis.range;
    const lines = (panel.levels ?? []).map(({ value, color }) => {
      const element = make("div");
      Object.assign(element.style, { top: `${(100 * (high - value)) / (high - low)}%`, color });
      return element;
    });
    levels.replaceChildren(...lines);
  }

  #card(key) {
    const [title, unit, across] = [make("span"), make("span", { className: "quiet" }), make("p", { className: "across" })];
    const [legend, plot] = [make("div", { className: "legend" }), make("div", { className: "plot", role: "img" })];
    const element = make("div", { className: "card chart", "data-chart": key }, make("h2", {}, title, unit), legend, plot, across);
    const levels = make("div", { className: "levels of-steady" });
    levels.style.inset = `${MARGIN.t}px ${MARGIN.r}px ${MARGIN.b}px ${MARGIN.l}px`;
    this.cards.set(key, { element, title, unit, across, legend, plot, levels });
    this.sizes.observe(plot);
    this.sights.observe(plot);
    return this.cards.get(key);
  }

  #update(card, changes, evenIfUnseen = false) {
    Object.assign(card, changes);
    if (!card.isDrawn && card.size && (card.isSeen || evenIfUnseen)) this.#plot(card);
    if (card.isDrawn) this.#placeLevels(card);
    card.plot.classList.toggle("pending", !card.isDrawn);
  }

  #plot(card) {
    const { plot, panel } = card;
    card.range = rangeFor(panel, card.range);
    const wanted = layout(panel, card);
    const frame = JSON.stringify([wanted, panel.traces.map(({ x, y, ...style }) => style)]);
    if (frame === card.frame) {
      // Moving the lines alone takes half the time. Plotly rejects a move that a later one overtakes.
      Plotly.animate(plot, { data: panel.traces.map(({ x, y }) => ({ x, y })) }, AT_ONCE).catch(() => {});
    } else {
      Plotly.react(plot, panel.traces, wanted, CONFIG);
    }
    Object.assign(card, { frame, isDrawn: true });
    if (card.levels.isConnected) return;
    plot.prepend(card.levels);
    plot.on("plotly_relayout", () => {
      card.zoom = { x: [...plot.layout.xaxis.range], y: [...plot.layout.yaxis.range] };
      this.#placeLevels(card);
    });
    plot.on("plotly_doubleclick", () => this.#update(card, { zoom: null, range: null, frame: null, isDrawn: false }));
  }
}

/** The least and the greatest of the finite numbers in some lists. */
function extent(lists) {
  let [low, high] = [Infinity, -Infinity];
  for (const list of lists) {
    for (const value of list) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  return [low, high];
}

/**
 * The vertical range, which always holds zero. The last one is kept while the lines fill it well,
 * so that a slider moves the lines and not the axis.
 */
function rangeFor({ traces, levels = [], y }, last) {
  if (y?.range) return y.range;
  const [low, high] = extent([[0], levels.map(({ value }) => value), ...traces.map((trace) => trace.y)]);
  const span = high - low || 1;
  if (last && last[0] <= low && high <= last[1] && span > 0.65 * (last[1] - last[0])) return last;
  return [low - (low < 0 ? 0.1 : 0.02) * span, low + 1.15 * span];
}

function layout({ traces, x: { title, ...x }, y = {} }, { size: { width, height }, range, zoom }) {
  const grid = dark.matches ? "#2b3943" : "#e6ebef";
  const zerolinecolor = dark.matches ? "#4b5c68" : "#b9c4cc";
  const axis = { type: "linear", gridcolor: grid, zerolinecolor, fixedrange: touch.matches };
  const ticks = { tickangle: 0, ticklabelstandoff: 3, ticklabeloverflow: "allow", exponentformat: "SI", minexponent: 4 };
  const across = extent(traces.map((trace) => trace.x)).map((end) => (x.type === "log" ? Math.log10(end) : end));
  return {
    width,
    height,
    margin: { ...MARGIN, autoexpand: false },
    font: { family: "system-ui, sans-serif", size: 11, color: ink() },
    paper_bgcolor: "rgba(0,0,0,0)",
    plot_bgcolor: "rgba(0,0,0,0)",
    showlegend: false,
    hovermode: traces.length > 12 || x.type === "log" ? "closest" : "x unified",
    hoverlabel: { bgcolor: dark.matches ? "#1a252d" : "#ffffff", font: { color: ink() } },
    dragmode: touch.matches ? false : "zoom",
    xaxis: { ...axis, ...ticks, nticks: 7, hoverformat: ".5~g", ...x, range: [...(zoom?.x ?? across)] },
    yaxis: { ...axis, ...ticks, nticks: 6, ...y, range: [...(zoom?.y ?? range)] },
  };
}
