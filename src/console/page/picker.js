// The signals that the DBC files describe, to tick without reading the whole bus.

import { request } from "./api.js";
import { el, fill, tell } from "./dom.js";
import { counted } from "./format.js";

const MAX_MESSAGES = 60;

export class Picker {
  #messages = [];
  #search = el("input", {
    id: "signal-search",
    type: "search",
    placeholder: "Find a signal",
    "aria-label": "Find a signal",
    oninput: () => this.#draw(),
  });
  #body = el("div");
  #note = el("p.empty");
  #bar = el("div.bar", {}, el("span.faint.grow", {}, "Only the ids of ticked signals are read."), this.#search);
  element = el("div", { id: "picker" }, this.#bar, this.#body, this.#note);

  /** @param {import("./selection.js").Selection} selection */
  constructor(selection) {
    this.selection = selection;
  }

  /**
   * @param {string} bus
   * @param {string | null} dbc
   * @returns {Promise<string[]>} the names of the files
   */
  async load(bus, dbc) {
    const { files, messages } = await request("GET", "api/signals", { params: { bus, dbc } });
    this.#messages = messages;
    this.#draw();
    return files;
  }

  #draw() {
    const wanted = this.#search.value.trim().toLowerCase();
    const has = (text) => text.toLowerCase().includes(wanted);
    const narrow = (message) =>
      has(message.name) || has(message.id)
        ? message
        : { ...message, signals: message.signals.filter(({ name }) => has(name)) };
    const found = this.#messages.map(narrow).filter(({ signals }) => signals.length);
    const chip = ({ key, name, unit }) =>
      el(
        "label.chip",
        { title: key },
        this.selection.checkbox(key),
        el("span", {}, name),
        unit && el("small", {}, unit),
      );
    const row = ({ id, name, signals }) =>
      el("div.row", {}, el("span.id", {}, id), el("b", {}, name), el("span.signals", {}, signals.map(chip)));
    fill(this.#body, found.slice(0, MAX_MESSAGES).map(row));
    this.#bar.hidden = !this.#messages.length;
    tell(this.#note, this.#remark(found.length));
  }

  #remark(found) {
    if (!this.#messages.length) return "No DBC file describes this bus. Drop one on the page.";
    if (found > MAX_MESSAGES) return `${counted(found - MAX_MESSAGES, "more message")}; search to find them.`;
    return found ? "" : "No signal has such a name.";
  }
}
