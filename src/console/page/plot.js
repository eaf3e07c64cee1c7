// The ticked signals on one time axis: their live points, their history, and the controls.

import { remember } from "./address.js";
import { ask } from "./dialog.js";
import { button, debounce, el, field, fill, setText } from "./dom.js";
import { draw } from "./draw.js";
import { clock, day, duration, moment, reading } from "./format.js";
import { History } from "./history.js";
import { Series } from "./series.js";
import { Viewport } from "./viewport.js";

const COLOURS = ["good", "out", "time", "amber", "pink", "olive"];
const MAX_MARKS = 500;
const HINT = "Scroll to zoom, drag to move, Shift-drag to select, double-click for the present";

/** One signal, with the name and value that stand above its line. */
class Lane {
  series = new Series();
  /** From this time on the live feed has been whole. */
  wholeSince = Infinity;
  /** As the console last described it. */
  latest = { silent: true };
  value = el("b");

  constructor(key, onRemove) {
    this.key = key;
    const remove = el("button.remove", { type: "button", "aria-label": `Remove ${key}`, onclick: onRemove }, "×");
    this.legend = el("div.legend", { "data-signal": key }, el("i"), el("span", {}, key), this.value, remove);
  }
}

export class Plot {
  /** The span that the agent has on its disk. @type {{ since: number, until: number } | null} */
  recorded = null;
  /** How far the agent's clock is ahead of the browser's, for use until frames tell its time. */
  skew = 0;
  /** @type {string | null} */
  dbc = null;
  /** Whether the plot has the page to itself. */
  isTall = false;
  /** @type {Lane[]} */
  #lanes = [];
  /** @type {import("./draw.js").Mark[]} */
  #marks = [];
  /** The mark that grows until the bus is back. */
  #outage;
  #isDue = false;
  #canvas = el("canvas", { tabindex: 0, role: "img", "aria-label": `Plot of the ticked signals. ${HINT}` });
  #legends = el("div");
  #span = el("span", { id: "span" });
  #when = button("", () => this.#askTime(), { id: "when", title: "Go to a time" });
  #follow = button("Now", () => this.viewport.set(null), { id: "follow" });

  /**
   * @param {string} bus
   * @param {import("./selection.js").Selection} selection
   * @param {import("./main.js").Context} context
   */
  constructor(bus, selection, { params, signal }) {
    this.selection = selection;
    const rememberSoon = debounce(200, () => remember(this.viewport.address), signal);
    this.viewport = new Viewport(params, () => {
      rememberSoon();
      this.redraw();
    });
    this.viewport.attach(this.#canvas);
    this.history = new History(bus, () => this.redraw(), signal);
    const stage = el("div.stage", {}, this.#canvas, this.#legends);
    this.element = el("section", { id: "plot" }, this.#controls(), stage, el("p.hint", {}, HINT));
    addEventListener("resize", () => this.redraw(), { signal });
    signal.addEventListener("abort", () => {
      this.#lanes = [];
    });
  }

  #controls() {
    const step = (label, id, title, action) => button(label, action, { id, title, "aria-label": title });
    const zoom = [
      step("−", "zoom-out", "Zoom out", () => this.viewport.zoom(2)),
      this.#span,
      step("+", "zoom-in", "Zoom in", () => this.viewport.zoom(0.5)),
    ];
    const move = [
      step("‹", "earlier", "Earlier", () => this.viewport.pan(-0.5)),
      this.#when,
      step("›", "later", "Later", () => this.viewport.pan(0.5)),
    ];
    const groups = [el("div.group", {}, zoom), el("div.group", {}, move)];
    return el("div.bar", {}, groups, this.#follow, el("span.grow"), this.history.element);
  }

  #askTime() {
    const { viewport, recorded } = this;
    const value = moment(viewport.until - viewport.span / 2);
    const input = el("input", { name: "time", type: "datetime-local", step: 1, required: true, value });
    const advice = recorded
      ? `The agent's recording begins on ${day(recorded.since)} at ${clock(recorded.since)}.`
      : "The agent does not record, so the plot has only what this page has seen.";
    const action = ({ time }) => viewport.set(new Date(time).getTime() / 1000 + viewport.span / 2);
    ask({ title: "Go to a time", content: [el("p.faint", {}, advice), field("Time", input)], verb: "Go", action });
  }

  /**
   * Makes the lanes those of the selection.
   * @param {string | null} dbc with another file, the same names may mean other things
   */
  arrange(dbc) {
    const kept = dbc === this.dbc ? this.#lanes : [];
    const lane = (key) => kept.find((old) => old.key === key) ?? new Lane(key, () => this.selection.set(key, false));
    [this.dbc, this.#lanes] = [dbc, this.selection.keys.map(lane)];
    fill(
      this.#legends,
      this.#lanes.map(({ legend }) => legend),
    );
    this.element.hidden = !this.#lanes.length;
    this.redraw();
  }

  /** @param {{ now: number | null, state: string, lost: number, series: Record<string, any>[] }} update */
  take({ now: told, state, lost, series }) {
    const now = told ?? Date.now() / 1000 + this.skew;
    this.skew = now - Date.now() / 1000;
    this.viewport.now = now;
    if (this.#outage) this.#outage.until = now;
    if (state === "live" || state === "idle") this.#outage = undefined;
    if (lost) this.#mark("loss");
    for (const { key, points, ...latest } of series) {
      const lane = this.#lanes.find((other) => other.key === key);
      if (!lane) continue;
      lane.series.extend(points);
      lane.latest = latest;
      // A little overlap with the history leaves no seam between the two.
      if (state === "live" && lane.wholeSince === Infinity && (points.length || latest.silent)) lane.wholeSince = now;
    }
    if (state === "offline") this.interrupt();
    this.redraw();
  }

  /** The feed has stopped: no line may be drawn across what is missed. */
  interrupt() {
    this.#outage ??= this.#mark("outage");
    for (const lane of this.#lanes) {
      lane.series.interrupt();
      [lane.wholeSince, lane.latest.silent] = [Infinity, true];
    }
    this.redraw();
  }

  #mark(kind) {
    const [{ now }, last] = [this.viewport, this.#marks.at(-1)];
    if (last?.kind === kind && now - last.until < 0.5) last.until = now;
    else this.#marks = [...this.#marks.slice(1 - MAX_MARKS), { kind, since: now, until: now }];
    return this.#marks.at(-1);
  }

  redraw() {
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      if (this.#lanes.length) this.#draw();
    });
  }

  #wantHistory() {
    const { since, until, span, end } = this.viewport;
    const fineSince = (lane) => Math.max(lane.wholeSince, end === null ? 0 : lane.series.coarseUntil);
    const missingUntil = Math.min(until, Math.max(...this.#lanes.map(fineSince)));
    const isSettled = end !== null || this.#lanes.every((lane) => lane.wholeSince < Infinity);
    if (!this.recorded || !isSettled) return;
    this.history.want({
      since: Math.max(since, this.recorded.since),
      until: missingUntil,
      span,
      keys: this.selection.keys,
      dbc: this.dbc,
    });
  }

  /** The history where there is one, and the live points around it. */
  #piecesOf(lane) {
    const [{ since, until }, { loaded }] = [this.viewport, this.history];
    const old = loaded?.dbc === this.dbc && loaded.series.get(lane.key);
    if (!old?.length) return [{ series: lane.series, since, until }];
    const within = (time) => Math.min(until, Math.max(since, time));
    const [from, to] = [within(old.times[0]), within(old.times[old.length - 1])];
    return [
      { series: lane.series, since, until: from },
      { series: old, since: from, until: to },
      { series: lane.series, since: to, until },
    ];
  }

  #describe(lane, index, laneHeight) {
    const [{ cursor, until, end }, pieces] = [this.viewport, this.#piecesOf(lane)];
    const valueAt = (time) => pieces.find((piece) => piece.since < time && time <= piece.until)?.series.at(time) ?? NaN;
    const [colour, isPresent] = [COLOURS[index % COLOURS.length], cursor === undefined && end === null];
    const value = valueAt(cursor ?? until);
    const past = Number.isNaN(value) ? reading(value) : `${reading(value)} ${lane.latest.unit ?? ""}`.trim();
    setText(lane.value, isPresent ? (lane.latest.text ?? reading(null)) : past);
    lane.legend.classList.toggle("silent", isPresent && lane.latest.silent);
    lane.legend.style.top = `${index * laneHeight}px`;
    lane.legend.firstChild.style.background = `var(--${colour})`;
    return { pieces, colour, atCursor: cursor === undefined ? NaN : value };
  }

  #draw() {
    const [{ since, until, span, cursor, anchor, end }, { loaded }] = [this.viewport, this.history];
    this.#wantHistory();
    const room = this.isTall ? innerHeight - 420 : 280;
    const laneHeight = Math.round(Math.min(240, Math.max(92, room / this.#lanes.length)));
    const lanes = this.#lanes.map((lane, index) => this.#describe(lane, index, laneHeight));
    const isMended = (mark) => loaded && mark.since >= loaded.since && mark.until <= loaded.until;
    const marks = [...this.#marks.filter((mark) => !isMended(mark)), ...(loaded?.marks ?? [])];
    draw(this.#canvas, { since, until, lanes, laneHeight, marks, cursor, anchor });
    setText(this.#span, duration(span));
    setText(this.#when, `${day(cursor ?? until)} ${clock(cursor ?? until, cursor === undefined ? 0 : 3)}`);
    this.#follow.setAttribute("aria-pressed", end === null);
  }
}
