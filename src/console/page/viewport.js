// The span of time that the plot shows, and the mouse, touch and keys that move it.

import { MARGIN } from "./draw.js";

const [DEFAULT_SPAN, LEAST_SPAN, MOST_SPAN] = [30, 0.01, 31 * 86_400];

export class Viewport {
  /** The agent's clock, in seconds since 1970. */
  now = Date.now() / 1000;
  /** Where the pointer is, from 0 at the left edge to 1 at the right. @type {number | undefined} */
  #pointer;
  /** @type {{ time: number, selects: boolean } | undefined} */
  #drag;

  /**
   * @param {URLSearchParams} params
   * @param {() => void} onChange
   */
  constructor(params, onChange) {
    const number = (key) => (Number.isFinite(Number(params.get(key))) && Number(params.get(key))) || null;
    this.span = Math.min(MOST_SPAN, Math.max(LEAST_SPAN, number("span") ?? DEFAULT_SPAN));
    /** The right edge, or null to follow the present. @type {number | null} */
    this.end = number("until");
    this.onChange = onChange;
  }

  get until() {
    return this.end ?? this.now;
  }

  get since() {
    return this.until - this.span;
  }

  get cursor() {
    return this.#pointer === undefined ? undefined : this.since + this.#pointer * this.span;
  }

  get anchor() {
    return this.#drag?.selects ? this.#drag.time : undefined;
  }

  /** What goes in the URL. */
  get address() {
    return { span: this.span === DEFAULT_SPAN ? null : Number(this.span.toFixed(3)), until: this.end?.toFixed(3) };
  }

  /**
   * @param {number | null} end one in the future follows the present
   * @param {number} [span]
   */
  set(end, span = this.span) {
    this.span = Math.min(MOST_SPAN, Math.max(LEAST_SPAN, span));
    this.end = end !== null && end <= this.now ? end : null;
    this.onChange();
  }

  /** @param {number} share of the span, to the future */
  pan(share) {
    this.set(this.until + share * this.span);
  }

  /**
   * @param {number} factor
   * @param {number} [pivot] the place that stays, from 0 to 1
   */
  zoom(factor, pivot = this.end === null ? 1 : 0.5) {
    const span = Math.min(MOST_SPAN, Math.max(LEAST_SPAN, this.span * factor));
    this.set(this.end === null && pivot > 0.95 ? null : this.until + (1 - pivot) * (span - this.span), span);
  }

  /** @param {HTMLCanvasElement} canvas */
  attach(canvas) {
    const point = ({ offsetX }) => {
      const share = (offsetX - MARGIN.left) / (canvas.clientWidth - MARGIN.left - MARGIN.right);
      this.#pointer = Math.min(1, Math.max(0, share));
    };
    const keys = new Map([
      ["ArrowLeft", () => this.pan(-0.25)],
      ["ArrowRight", () => this.pan(0.25)],
      ["+", () => this.zoom(0.5)],
      ["-", () => this.zoom(2)],
      ["End", () => this.set(null)],
    ]);
    canvas.onpointerdown = (event) => {
      point(event);
      canvas.setPointerCapture(event.pointerId);
      this.#drag = { time: this.cursor, selects: event.shiftKey };
      this.onChange();
    };
    canvas.onpointermove = (event) => {
      point(event);
      if (this.#drag && !this.#drag.selects) this.set(this.until + this.#drag.time - this.cursor);
      else this.onChange();
    };
    canvas.onpointerup = canvas.onpointercancel = () => {
      const [anchor, cursor] = [this.anchor, this.cursor];
      this.#drag = undefined;
      if (Math.abs(anchor - cursor) > this.span / 200) this.set(Math.max(anchor, cursor), Math.abs(anchor - cursor));
    };
    canvas.onpointerleave = () => {
      this.#pointer = undefined;
      this.onChange();
    };
    canvas.ondblclick = () => this.set(null);
    canvas.onkeydown = (event) => {
      if (!keys.has(event.key) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys.get(event.key)();
    };
    const onwheel = (event) => {
      event.preventDefault();
      point(event);
      if (Math.abs(event.deltaX) > Math.abs(event.deltaY)) this.pan(event.deltaX / canvas.clientWidth);
      else this.zoom(2 ** Math.max(-0.5, Math.min(0.5, event.deltaY / 240)), this.#pointer);
    };
    canvas.addEventListener("wheel", onwheel, { passive: false });
  }
}
