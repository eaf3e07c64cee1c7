// Round numbers for the axes.

import { clock, day, reading } from "./format.js";

const CLOCK_STEPS = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200];
const DAY = 86_400;

/** @typedef {{ at: number, label: string }} Tick */

/** The least of 1, 2, 5, 10, 20 and so on that is at least `least`. */
function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => power * factor >= least) ?? 10);
}

function multiples(low, high, step) {
  const first = Math.ceil(low / step);
  const length = Math.max(0, Math.min(100, Math.floor(high / step) - first + 1)) || 0;
  return Array.from({ length }, (_, index) => (first + index) * step);
}

/**
 * @param {number} low
 * @param {number} high
 * @param {number} most
 * @param {boolean} isWhole whether the signal has only whole values
 * @returns {Tick[]}
 */
export function valueTicks(low, high, most, isWhole) {
  const label = (at) => (Math.abs(at) < 1e7 ? reading(at) : at.toExponential(2));
  const step = roundStep(Math.max((high - low) / most, isWhole ? 1 : 0));
  return multiples(low, high, step).map((at) => ({ at, label: label(at) }));
}

/**
 * @param {number} since
 * @param {number} until
 * @param {number} most
 * @returns {Tick[]}
 */
export function timeTicks(since, until, most) {
  const least = (until - since) / most;
  const clockStep = CLOCK_STEPS.find((step) => step >= least) ?? DAY * Math.ceil(least / DAY);
  const step = least <= 0.5 ? roundStep(least) : clockStep;
  const decimals = Math.max(0, -Math.floor(Math.log10(step)));
  const label = (at) => (step >= DAY ? day(at) : step >= 60 ? clock(at).slice(0, 5) : clock(at, decimals));
  // Hours and days are round in the local zone.
  const zone = -60 * new Date(since * 1000).getTimezoneOffset();
  return multiples(since + zone, until + zone, step).map((at) => ({ at: at - zone, label: label(at - zone) }));
}
