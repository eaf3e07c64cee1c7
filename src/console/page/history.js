// The part of the plot that comes from the agent's recorder.

import { request } from "./api.js";
import { button, el, fill } from "./dom.js";
import { duration } from "./format.js";
import { Series } from "./series.js";

/** A longer span is fetched only on a click, since the link may be metered. */
const UNASKED_SECONDS = 600;
const SETTLE_MS = 300;
const POINTS = 2000;

/**
 * @typedef {object} Need
 * @property {number} since
 * @property {number} until
 * @property {number} span of the whole plot, which sets how fine the points must be
 * @property {string[]} keys
 * @property {string | null} dbc
 */

/** @type {(have: Need | undefined, need: Need) => boolean} */
function covers(have, need) {
  const slack = need.span / POINTS;
  const isWithin = have && have.since <= need.since + slack && have.until >= need.until - slack;
  const isFine = isWithin && have.until - have.since <= 2.5 * need.span;
  return Boolean(isFine) && have.dbc === need.dbc && need.keys.every((key) => have.keys.includes(key));
}

export class History {
  /** @type {(Need & { series: Map<string, Series>, marks: import("./draw.js").Mark[] }) | undefined} */
  loaded;
  element = el("span.faint", { id: "history", role: "status" });
  /** The last thing asked for or offered, so that a failure is not repeated. @type {Need | undefined} */
  #asked;
  #timer;
  #fetching = new AbortController();

  /**
   * @param {string} bus
   * @param {() => void} onLoad
   * @param {AbortSignal} signal
   */
  constructor(bus, onLoad, signal) {
    [this.bus, this.onLoad] = [bus, onLoad];
    signal.addEventListener("abort", () => this.#cancel());
  }

  /** @param {Need} need what the plot shows and the live feed did not bring */
  want(need) {
    if (need.until <= need.since || covers(this.loaded, need)) {
      if (this.#asked) this.#cancel();
      return;
    }
    if (covers(this.#asked, need)) return;
    this.#cancel();
    this.#asked = need;
    const length = need.until - need.since;
    if (length <= UNASKED_SECONDS) this.#timer = setTimeout(() => this.#fetch(need), SETTLE_MS);
    else this.#offer(`Fetch ${duration(length)} from the recorder`, need);
  }

  #offer(label, need, reason) {
    const fetch = button(label, () => this.#fetch(need), { id: "fetch" });
    fill(this.element, reason && el("span.bad", {}, `${reason} `), fetch);
  }

  #cancel() {
    clearTimeout(this.#timer);
    this.#fetching.abort();
    this.#asked = undefined;
    fill(this.element);
  }

  async #fetch(need) {
    this.#fetching = new AbortController();
    const { signal } = this.#fetching;
    const [since, until] = [need.since.toFixed(6), need.until.toFixed(6)];
    const params = { bus: this.bus, since, until, signal: need.keys, dbc: need.dbc, points: POINTS };
    fill(this.element, "Fetching from the recorder…");
    try {
      const answer = await request("GET", "api/history", { params, signal });
      const series = new Map(answer.series.map(({ key, points }) => [key, new Series().extend(points)]));
      this.loaded = { ...need, series, marks: answer.gaps.map((gap) => ({ ...gap, kind: "outage" })) };
      this.onLoad();
    } catch (error) {
      if (!signal.aborted) this.#offer("Try again", need, error.message);
    }
  }
}
