// The page of one bus. It joins the parts, and tells the console what they need.

import { link, remember } from "./address.js";
import { poll } from "./api.js";
import { dbcButton } from "./dbc.js";
import { button, debounce, el, fill, select, setText, tell } from "./dom.js";
import { askDownload } from "./download.js";
import { measured, state, strip } from "./facts.js";
import { counted } from "./format.js";
import { Frames } from "./frames.js";
import { Live } from "./live.js";
import { Picker } from "./picker.js";
import { Plot } from "./plot.js";
import { Selection } from "./selection.js";
import { Sender } from "./send.js";
import { askSettings } from "./settings.js";
import { Trace } from "./trace.js";

const MODES = { table: "By id", trace: "Trace", plot: "Signals" };
const RATES = [
  [0, "Every frame"],
  [100, "10 a second of each id"],
  [1000, "1 a second of each id"],
];
const FEEDS = { live: "Live", connecting: "Opening…", idle: "Not open", offline: "Offline" };
const RECORDING_POLL_MS = 60_000;

class BusPage {
  #lost = 0;
  /** Of the bus, while every frame of it is being read. */
  #traffic;
  #state = el("span.data");
  #facts = el("dl.facts.data", {}, strip({}, null));
  #feed = el("span.state", { id: "feed", role: "status" });
  #offline = el("p.notice.bad", { id: "offline", role: "alert", hidden: true });
  #losses = el("p.notice.warn", { id: "losses", hidden: true });
  #problem = el("p.notice.warn", { id: "problem", role: "alert", hidden: true });
  #tabs = el("nav.tabs", { "aria-label": "View" });
  #pause = button("", () => this.#setPaused(!this.view.paused), { id: "pause" });
  #download = button("Download…", () => this.#askDownload(), { id: "download", hidden: true });

  /** @param {import("./main.js").Context} context */
  constructor(context) {
    const { main, params, session, signal } = context;
    [this.name, this.session] = [params.get("name") ?? "", session];
    this.selection = new Selection(params.getAll("plot"), () => this.#change({ signals: this.selection.keys }));
    /** @type {import("./live.js").View} */
    this.view = {
      mode: Object.hasOwn(MODES, params.get("view")) ? params.get("view") : "table",
      paused: false,
      filter: params.get("filter") ?? "",
      signals: this.selection.keys,
      every_ms: RATES.find(([rate]) => `${rate}` === params.get("every"))?.[0] ?? 0,
      dbc: params.get("dbc"),
    };
    this.plot = new Plot(this.name, this.selection, context);
    this.panes = { table: new Frames(this.selection), trace: new Trace(), plot: new Picker(this.selection) };
    const panes = Object.values(this.panes).map(({ element }) => element);
    this.watch = el("section", { id: "watch" }, this.#toolbar(signal), this.#problem, panes);
    const sender = session.role !== "view" && new Sender(this.name, signal);
    fill(
      main,
      this.#heading(sender, signal),
      this.#offline,
      this.#losses,
      this.plot.element,
      this.watch,
      sender.element,
    );
    document.title = `${this.name} · canhub`;

    const handlers = { onUpdate: (update) => this.#take(update), onSilence: (why) => this.#fallSilent(why) };
    this.live = new Live(this.name, this.view, handlers, signal);
    this.#pollFacts(signal);
    this.#showFeed("connecting");
    this.#change({});
    this.#loadSignals();
  }

  #heading(sender, signal) {
    const { name, session } = this;
    this.dbc = dbcButton((dbc) => {
      this.#change({ dbc });
      this.#loadSignals();
    }, signal);
    const settings = session.role === "admin" && button("Settings…", () => askSettings(name), { id: "settings" });
    const title = el(
      "h2",
      {},
      el("a.faint", { href: link("buses") }, "Buses"),
      el("span.faint", {}, "›"),
      el("span", {}, name),
    );
    const actions = el("div.actions", {}, this.dbc, this.#download, settings, sender.armButton);
    return el(
      "section",
      { id: "bus" },
      el("div.heading", {}, title, this.#state, el("span.grow"), actions),
      this.#facts,
    );
  }

  #toolbar(signal) {
    this.filter = el("input", {
      id: "filter",
      type: "search",
      placeholder: "Filter: 0C9, 100:700 or a name",
      "aria-label": "Filter",
      value: this.view.filter,
      oninput: debounce(300, () => this.#change({ filter: this.filter.value, paused: false }), signal),
    });
    const onchange = ({ target }) => this.#change({ every_ms: Number(target.value) });
    const title = "Fewer frames cost less on a metered link, but a spike between two of them is missed";
    const rate = select({ id: "every", "aria-label": "How many frames", title, onchange }, RATES, this.view.every_ms);
    const tab = ([mode, label]) =>
      el("button", { type: "button", "data-mode": mode, onclick: () => this.#change({ mode, paused: false }) }, label);
    fill(this.#tabs, Object.entries(MODES).map(tab));
    return el("div.bar", {}, this.#tabs, this.#feed, el("span.grow"), this.filter, rate, this.#pause);
  }

  #pollFacts(signal) {
    const params = () => ({ bus: this.name });
    let wasListed = true;
    const onRecording = ({ recorded }) => {
      [this.plot.recorded, this.#download.hidden] = [recorded, !recorded];
      if (recorded) this.plot.skew = recorded.until - Date.now() / 1000;
      this.plot.redraw();
    };
    const recording = { path: "api/recording", params, onAnswer: onRecording, onError: () => {} };
    const askRecording = poll(recording, signal, RECORDING_POLL_MS);
    const onAnswer = (bus) => {
      if (!wasListed) askRecording();
      wasListed = true;
      const { recorded, viewport } = this.plot;
      fill(this.#state, state(bus));
      fill(
        this.#facts,
        strip(measured(bus, this.#traffic), recorded && { ...recorded, until: Math.max(recorded.until, viewport.now) }),
      );
    };
    const onError = ({ status }) => {
      wasListed = false;
      fill(this.#state, state({ state: status === 404 ? "absent" : "unknown" }));
      fill(this.#facts, strip({}, null));
    };
    poll({ path: "api/bus", params, onAnswer, onError }, signal);
  }

  #loadSignals() {
    const show = (files) => setText(this.dbc, files.join(", ") || "Add a DBC…");
    // The live feed says what is wrong.
    this.panes.plot.load(this.name, this.view.dbc).then(show, () => show([]));
  }

  /** @param {Partial<import("./live.js").View>} changes */
  #change(changes) {
    this.view = { ...this.view, ...changes };
    const { mode, paused, filter, signals, every_ms, dbc } = this.view;
    remember({ view: mode === "table" ? null : mode, filter, plot: signals, every: every_ms || null, dbc });
    this.live.show(this.view);
    for (const [name, { element }] of Object.entries(this.panes)) element.hidden = name !== mode;
    for (const tab of this.#tabs.children) tab.setAttribute("aria-current", tab.dataset.mode === mode);
    this.filter.hidden = mode === "plot";
    this.watch.classList.toggle("paused", paused);
    this.#pause.setAttribute("aria-pressed", paused);
    setText(this.#pause, paused ? "Resume" : "Pause");
    this.plot.isTall = mode === "plot";
    this.plot.arrange(dbc);
  }

  #setPaused(paused) {
    this.#change({ paused });
    this.plot.viewport.set(paused ? this.plot.viewport.until : null);
  }

  #askDownload() {
    const { since, until, now } = this.plot.viewport;
    askDownload(
      { ...this.view, bus: this.name, since: Math.max(since, Math.ceil(this.plot.recorded.since)), until, now },
      this.session.formats,
    );
  }

  #showFeed(feed, reason) {
    const isPaused = this.view.paused && feed !== "offline";
    const tone = isPaused ? "warn" : ({ live: "good", offline: "bad" }[feed] ?? "faint");
    this.#feed.className = `state ${tone}`;
    setText(this.#feed, isPaused ? "Paused" : FEEDS[feed]);
    this.watch.classList.toggle("offline", feed === "offline");
    tell(this.#offline, reason && `No frames are arriving: ${reason}`);
  }

  #take(update) {
    this.#showFeed(update.state, update.reason);
    tell(this.#problem, update.problem);
    this.#traffic = update.state === "live" && !this.view.filter.trim() && !this.view.every_ms && update.table?.traffic;
    if (update.table) this.panes.table.show(update.table);
    if (update.trace) this.panes.trace.show(update.trace);
    this.plot.take(update);
    this.#lost += update.lost;
    if (update.lost) tell(this.#losses, `${counted(this.#lost, "frame")} lost so far. The last cause: ${update.loss}.`);
  }

  #fallSilent(why) {
    this.#traffic = undefined;
    this.#showFeed("offline", why);
    this.plot.interrupt();
  }
}

/** @param {import("./main.js").Context} context */
export const showBus = (context) => new BusPage(context);
