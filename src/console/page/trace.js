// Frames in the order that they came. Only the lines in view are in the document.

import { el, fill, tell } from "./dom.js";
import { clock, counted } from "./format.js";

const MAX_LINES = 1000;
/** As `#trace .line` has it. */
const LINE_PIXELS = 24;

/**
 * @param {Record<string, any>} line a frame, a note, or a count of frames that were thinned out
 * @returns {HTMLElement}
 */
function render(line) {
  if (line.skipped) {
    return el("div.line.skipped", {}, `${counted(line.skipped, "frame")} not shown; pause to see every recent one`);
  }
  const time = el("span.time", {}, clock(line.time, 6));
  if (line.note) return el("div.line.note", {}, time, el("span", {}, line.note));
  const data = line.kind === "remote" ? "remote" : line.data.replace(/..(?=.)/g, "$& ");
  const tags = [line.kind === "fd" && "FD", line.kind === "error" && "error", line.echo && "sent"];
  return el(
    `div.line.${line.kind}`,
    {},
    time,
    el("span.id", {}, line.id),
    el("span.data-bytes", {}, data),
    tags.map((tag) => tag && el("span.tag", {}, tag)),
    el("span.decoded", {}, line.decoded),
  );
}

export class Trace {
  #lines = [];
  #window = el("div");
  #sheet = el("div.sheet", {}, this.#window);
  #scroller = el("div.scroller.live", { tabindex: 0, onscroll: () => this.#draw() }, this.#sheet);
  #note = el("p.empty");
  element = el("div", { id: "trace" }, this.#note, this.#scroller);

  /** @param {{ restart: boolean, lines: Record<string, any>[], skipped: number }} trace */
  show({ restart, lines, skipped }) {
    if (!restart && !lines.length) return;
    const before = restart ? [] : this.#lines;
    this.#lines = [...before, ...(skipped ? [{ skipped }] : []), ...lines].slice(-MAX_LINES);
    tell(this.#note, !this.#lines.length && "No frames yet.");
    this.#scroller.hidden = !this.#lines.length;
    this.#sheet.style.height = `${this.#lines.length * LINE_PIXELS}px`;
    this.#scroller.scrollTop = this.#scroller.scrollHeight;
    this.#draw();
  }

  #draw() {
    const first = Math.floor(this.#scroller.scrollTop / LINE_PIXELS);
    const count = Math.ceil(this.#scroller.clientHeight / LINE_PIXELS) + 1;
    this.#window.style.transform = `translateY(${first * LINE_PIXELS}px)`;
    fill(this.#window, this.#lines.slice(first, first + count).map(render));
  }
}
