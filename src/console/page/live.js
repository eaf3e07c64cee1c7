// The WebSocket that carries one bus. The console sends the next update only when this one has been drawn.

import { query } from "./address.js";

const RETRY_MS = 1500;
/** Updates come ten times a second. */
const SILENCE_MS = 3000;
/** A glance at another tab does not cut a hole in the plot. */
const HIDDEN_GRACE_MS = 15_000;

/**
 * What the page wants to see. The console opens the bus for just that.
 * @typedef {object} View
 * @property {"table" | "trace" | "plot"} mode
 * @property {boolean} paused
 * @property {string} filter
 * @property {string[]} signals
 * @property {number} every_ms
 * @property {string | null} dbc
 */

export class Live {
  /** @type {WebSocket | undefined} */
  #socket;
  #timers = {};
  #handlers;
  #bus;
  #view;

  /**
   * @param {string} bus
   * @param {View} view
   * @param {{ onUpdate: (update: any) => void, onSilence: (why: string) => void }} handlers
   * @param {AbortSignal} signal
   */
  constructor(bus, view, handlers, signal) {
    [this.#bus, this.#view, this.#handlers] = [bus, view, handlers];
    document.addEventListener("visibilitychange", () => this.#followVisibility(), { signal });
    signal.addEventListener("abort", () => this.#close());
    this.#followVisibility();
  }

  /** @param {View} view */
  show(view) {
    this.#view = view;
    this.#send({ view });
  }

  #send(message) {
    if (this.#socket?.readyState === WebSocket.OPEN) this.#socket.send(JSON.stringify(message));
  }

  #after(name, delay, action) {
    clearTimeout(this.#timers[name]);
    this.#timers[name] = setTimeout(action, delay);
  }

  #followVisibility() {
    clearTimeout(this.#timers.hidden);
    if (!document.hidden && !this.#socket) this.#open();
    if (document.hidden) this.#after("hidden", HIDDEN_GRACE_MS, () => this.#lose("the tab was out of view"));
  }

  #open() {
    clearTimeout(this.#timers.retry);
    const url = new URL(`api/live${query({ bus: this.#bus })}`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#socket = new WebSocket(url);
    this.#socket.onopen = () => this.show(this.#view);
    this.#socket.onclose = ({ reason }) => this.#lose(reason || "the console does not answer");
    this.#socket.onmessage = ({ data }) => {
      this.#after("silence", SILENCE_MS, () => this.#handlers.onSilence("the console does not answer"));
      this.#handlers.onUpdate(JSON.parse(data));
      const acknowledge = () => this.#send("drawn");
      if (document.hidden) acknowledge();
      else requestAnimationFrame(acknowledge);
    };
  }

  #lose(why) {
    this.#close();
    this.#handlers.onSilence(why);
    if (!document.hidden) this.#after("retry", RETRY_MS, () => this.#followVisibility());
  }

  #close() {
    Object.values(this.#timers).forEach(clearTimeout);
    const socket = this.#socket;
    this.#socket = undefined;
    if (!socket) return;
    socket.onclose = socket.onmessage = null;
    if (socket.readyState === WebSocket.CONNECTING) socket.onopen = () => socket.close();
    else socket.close();
  }
}
