// How a bus and its agent's link are, in words and small pictures.

import { el } from "./dom.js";
import { amount, bitrate, bytes, duration, millis, percent, UNKNOWN } from "./format.js";

/**
 * A row of `GET /api/buses`. What the hub does not know is null.
 * @typedef {Record<string, any>} Bus
 */

const TONES = new Map([
  ["up", "good"],
  ["error-warning", "warn"],
  ["error-passive", "warn"],
  ["listed", "faint"],
]);
const BUSY_PERCENT = 70;

/** @type {(bus: Bus) => HTMLElement} */
export const state = (bus) => el(`span.state.${TONES.get(bus.state) ?? "bad"}`, {}, bus.state);

/** @type {(bus: Bus) => string} */
export const bitrates = (bus) => bitrate(bus.bitrate) + (bus.data_bitrate ? ` / ${bitrate(bus.data_bitrate)}` : "");

/** @type {(bus: Bus) => HTMLElement} */
export function load({ load_percent: share, is_measured }) {
  const bar = el(share > BUSY_PERCENT ? "i.warn" : "i");
  bar.style.width = `${Math.min(100, share ?? 0)}%`;
  const isEstimate = share > 0 && !is_measured;
  const title = isEstimate && "Estimated from the frame rate, as if each frame had a standard id and 8 bytes";
  return el(
    "span.load",
    { title },
    share != null && el("span.meter", {}, bar),
    (isEstimate ? "≈" : "") + percent(share),
  );
}

/** @type {(bus: Bus) => HTMLElement} */
export function errors(bus) {
  const text = bus.tx_errors == null ? UNKNOWN : `${amount(bus.tx_errors)} / ${amount(bus.rx_errors)}`;
  const title = `The controller's transmit and receive error counters. Restarts: ${amount(bus.restarts)}`;
  return el(bus.tx_errors || bus.rx_errors ? "span.bad" : "span.faint", { title }, text);
}

/** @type {(bus: Bus) => string} */
export function uplink({ link }) {
  if (!link) return UNKNOWN;
  const parts = [
    link.transport,
    link.round_trip_ms != null && millis(link.round_trip_ms),
    link.bytes_per_second != null && `${bytes(Math.round(link.bytes_per_second))}/s`,
  ];
  return parts.filter(Boolean).join(" · ");
}

/**
 * The bus, with its load worked out from the frames themselves.
 * @param {Bus} bus
 * @param {{ frames: number, bits: number, fast_bits: number } | false | undefined} traffic in a second
 * @returns {Bus}
 */
export function measured(bus, traffic) {
  if (!traffic?.frames) return bus;
  const seconds =
    (traffic.bits - traffic.fast_bits) / bus.bitrate + traffic.fast_bits / (bus.data_bitrate ?? bus.bitrate);
  return { ...bus, frames_per_second: traffic.frames, load_percent: bus.bitrate && 100 * seconds, is_measured: true };
}

/**
 * The strip under a bus's name.
 * @param {Bus} bus
 * @param {{ since: number, until: number } | null} recorded
 * @returns {HTMLElement[]}
 */
export function strip(bus, recorded) {
  const fact = (title, value) => el("div", {}, el("dt", {}, title), el("dd", {}, value));
  return [
    fact("Bitrate", bitrates(bus)),
    fact("Load", load(bus)),
    fact("Frames/s", amount(bus.frames_per_second)),
    fact("Errors tx / rx", errors(bus)),
    fact("Agent's link", uplink(bus)),
    fact("Recorded", recorded ? duration(Math.round(recorded.until - recorded.since)) : UNKNOWN),
  ];
}
