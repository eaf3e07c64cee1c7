// A row for each id, with its changed bytes marked and its signals decoded.

import { el, fill, setText, tell } from "./dom.js";
import { amount, counted, millis } from "./format.js";

/**
 * What stands beside a message's name.
 * @param {{ pgn?: number, source?: number, destination?: number } | null} j1939
 * @returns {string}
 */
function describeGroup(j1939) {
  const address = (number) => number.toString(16).toUpperCase().padStart(2, "0");
  if (!j1939) return "";
  const to = j1939.destination == null || j1939.destination === 0xff ? "" : ` to ${address(j1939.destination)}`;
  return `PGN ${j1939.pgn} from ${address(j1939.source)}${to}`;
}

class Row {
  #bytes = el("span.bytes");
  #name = el("b");
  #group = el("small");
  #signals = el("span.signals");
  #period = el("span.period");
  #count = el("span.count");
  #chips = new Map();

  /**
   * @param {{ id: string, key: number }} first
   * @param {import("./selection.js").Selection} selection
   */
  constructor({ id, key }, selection) {
    [this.key, this.selection] = [key, selection];
    const meaning = el("span.meaning", {}, el("span.message", {}, this.#name, this.#group), this.#signals);
    this.element = el(
      "div.row",
      { "data-id": id },
      el("span.id", {}, id),
      this.#bytes,
      meaning,
      this.#period,
      this.#count,
    );
  }

  /** @param {Record<string, any>} row as the console describes it */
  show(row) {
    this.element.classList.toggle("silent", row.silent);
    this.element.classList.toggle("error", row.kind === "error");
    const texts = row.kind === "remote" ? ["remote"] : (row.data.match(/../g) ?? []);
    if (this.#bytes.children.length !== texts.length)
      fill(
        this.#bytes,
        texts.map(() => el("i")),
      );
    texts.forEach((text, index) => {
      setText(this.#bytes.children[index], text);
      this.#bytes.children[index].classList.toggle("changed", row.changed.includes(index));
    });
    setText(this.#name, row.message ?? (row.kind === "error" ? "Error frame" : ""));
    setText(this.#group, [row.kind === "fd" && "FD", describeGroup(row.j1939)].filter(Boolean).join(" · "));
    setText(this.#period, row.silent ? "silent" : millis(row.period_ms));
    setText(this.#count, amount(row.count));
    for (const signal of row.signals) {
      const chip = this.#chips.get(signal.key) ?? this.#addChip(signal);
      setText(chip.lastChild, signal.text);
      chip.classList.toggle("silent", signal.silent);
    }
  }

  #addChip({ key, name }) {
    const chip = el("label.chip", { title: key }, this.selection.checkbox(key), el("span", {}, name), el("b"));
    this.#signals.append(chip);
    this.#chips.set(key, chip);
    return chip;
  }
}

export class Frames {
  /** In the order of their keys. The console keeps at most 4,096. @type {Row[]} */
  #rows = [];
  #byKey = new Map();
  #body = el("div.rows.live");
  #note = el("p.empty");

  /** @param {import("./selection.js").Selection} selection */
  constructor(selection) {
    this.selection = selection;
    const titles = { id: "Id", bytes: "Data", meaning: "Signals", period: "Period", count: "Count" };
    const head = Object.entries(titles).map(([look, title]) => el(`span.${look}`, {}, title));
    this.element = el("div", { id: "frames" }, el("div.row.head", {}, head), this.#body, this.#note);
  }

  /** @param {{ restart: boolean, rows: Record<string, any>[], unlisted: number }} table */
  show({ restart, rows, unlisted }) {
    if (restart) {
      [this.#rows, this.#byKey] = [[], new Map()];
      fill(this.#body);
    }
    for (const row of rows) (this.#byKey.get(row.key) ?? this.#add(row)).show(row);
    const overflow = unlisted > 0 && `${counted(unlisted, "frame")} of further ids found no room. Set a filter.`;
    tell(this.#note, this.#rows.length ? overflow : "No frames yet.");
  }

  #add(first) {
    const row = new Row(first, this.selection);
    const place = this.#rows.findLastIndex((other) => other.key < row.key) + 1;
    this.#body.insertBefore(row.element, this.#rows[place]?.element ?? null);
    this.#rows.splice(place, 0, row);
    this.#byKey.set(row.key, row);
    return row;
  }
}
