// A table that the console searches, sorts and pages, so that thousands of rows cost the browser nothing.

import { remember } from "./address.js";
import { poll } from "./api.js";
import { button, debounce, el, fill, setText, tell } from "./dom.js";
import { amount } from "./format.js";

const PAGE_ROWS = 50;

/**
 * @typedef {object} Column
 * @property {string} title
 * @property {(row: any) => import("./dom.js").Child | import("./dom.js").Child[]} cell
 * @property {string} [look] classes, with dots between them
 * @property {string} [sort] the field to sort by, after `-` if the largest come first
 */

export class List {
  #offset = 0;
  #body = el("tbody");
  #empty = el("p.empty", {}, "Loading…");
  #range = el("span");
  #previous = button("Previous", () => this.#turn(-PAGE_ROWS));
  #next = button("Next", () => this.#turn(PAGE_ROWS), { id: "next" });
  #pager = el("div", { id: "pager", hidden: true }, this.#range, this.#previous, this.#next);
  #source;
  #sort;

  /**
   * @param {object} source
   * @param {string} source.path whose last word names the rows in the answer
   * @param {Column[]} source.columns
   * @param {string} source.nothing what to say when there are no rows at all
   * @param {(answer: any) => void} [source.onAnswer]
   * @param {import("./main.js").Context} context
   */
  constructor(source, { params, signal }) {
    [this.#source, this.#sort] = [source, params.get("sort")];
    this.search = el("input", {
      id: "search",
      type: "search",
      placeholder: "Search",
      "aria-label": "Search",
      value: params.get("q"),
      oninput: debounce(150, () => this.#restart(), signal),
    });
    this.head = el("tr");
    this.table = el("table.data", { hidden: true }, el("thead", {}, this.head), this.#body);
    this.parts = [this.table, this.#empty, this.#pager];
    this.#showHead();
    /** Asks for the rows again, at once. */
    this.refresh = poll(
      {
        path: source.path,
        params: () => ({ q: this.search.value, sort: this.#sort, offset: this.#offset, limit: PAGE_ROWS }),
        onAnswer: (answer) => this.#show(answer),
        onError: (error) => this.#showError(error),
      },
      signal,
    );
  }

  #restart() {
    this.#offset = 0;
    remember({ q: this.search.value, sort: this.#sort });
    this.refresh();
  }

  #turn(rows) {
    this.#offset = Math.max(0, this.#offset + rows);
    this.refresh();
  }

  #showHead() {
    const heading = ({ title, look = "", sort }) => {
      const reverse = sort?.startsWith("-") ? sort.slice(1) : `-${sort}`;
      const isSorted = sort && [sort, reverse].includes(this.#sort);
      const onclick = () => {
        this.#sort = this.#sort === sort ? reverse : sort;
        this.#showHead();
        this.#restart();
      };
      const order = isSorted && (this.#sort.startsWith("-") ? "descending" : "ascending");
      return el(`th.${look}`, { "aria-sort": order }, sort ? el("button", { onclick }, title) : title);
    };
    fill(this.head, this.#source.columns.map(heading));
  }

  #showError(error) {
    const isOutage = [0, 503].includes(error.status);
    if (!isOutage) this.table.hidden = true;
    if (this.table.hidden) tell(this.#empty, isOutage ? "Waiting for the hub…" : error.message);
  }

  #show(answer) {
    const rows = answer[this.#source.path.split("/").at(-1)];
    if (!rows.length && this.#offset) return this.#restart();
    while (this.#body.rows.length > rows.length) this.#body.lastChild.remove();
    rows.forEach((row, index) => {
      this.#showRow(this.#body.rows[index] ?? this.#body.insertRow(), row);
    });
    this.table.hidden = !rows.length;
    const nothing = answer.total ? `Nothing matches “${this.search.value}”.` : this.#source.nothing;
    tell(this.#empty, !rows.length && nothing);
    this.#pager.hidden = answer.matching <= PAGE_ROWS;
    const end = this.#offset + rows.length;
    setText(this.#range, `${amount(this.#offset + 1)} to ${amount(end)} of ${amount(answer.matching)}`);
    [this.#previous.disabled, this.#next.disabled] = [this.#offset === 0, end >= answer.matching];
    this.#source.onAnswer?.(answer);
  }

  /** A cell that looks the same is kept, with its focus and selection; so a button must name its row. */
  #showRow(line, row) {
    this.#source.columns.forEach(({ cell, look = "" }, index) => {
      const [fresh, old] = [el(`td.${look}`, {}, cell(row)), line.cells[index]];
      if (!old) line.append(fresh);
      else if (!old.isEqualNode(fresh)) old.replaceWith(fresh);
    });
  }
}
