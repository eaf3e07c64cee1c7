// Words for numbers and times. What is unknown is a dash.

export const UNKNOWN = "–";

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;
const rounded = (number, digits) => `${Number(number.toPrecision(digits))}`;
const pad = (number, width = 2) => `${number}`.padStart(width, "0");

/**
 * @param {(number: number) => string} format
 * @returns {(number?: number | null) => string}
 */
const known = (format) => (number) => (number == null || Number.isNaN(number) ? UNKNOWN : format(number));

/**
 * @param {string[]} units each a thousand times the one before
 * @returns {(number: number) => string}
 */
const scaled = (units) => (exact) => {
  const number = Number(exact.toPrecision(3));
  const step = Math.max(0, Math.min(units.length - 1, Math.floor(Math.log10(number) / 3)));
  return `${rounded(number / 1000 ** step, 3)} ${units[step]}`;
};

export const amount = known((number) => (number < 1e6 ? whole(number) : compact(number)));
export const bitrate = known(scaled(["bit/s", "kbit/s", "Mbit/s"]));
export const bytes = known(scaled(["B", "kB", "MB", "GB", "TB"]));
export const millis = known((number) => scaled(["µs", "ms", "s"])(number * 1000));
export const percent = known((number) => `${number < 10 ? number.toFixed(1) : whole(number)}%`);
export const reading = known((number) => rounded(number, 12));

export const duration = known((seconds) => {
  const pair = (large, largeUnit, small, smallUnit) =>
    `${Math.floor(large)} ${largeUnit}${small >= 1 ? ` ${Math.floor(small)} ${smallUnit}` : ""}`;
  if (seconds >= 86_400) return pair(seconds / 86_400, "d", (seconds / 3600) % 24, "h");
  if (seconds >= 3600) return pair(seconds / 3600, "h", (seconds / 60) % 60, "min");
  if (seconds >= 60) return pair(seconds / 60, "min", seconds % 60, "s");
  return seconds >= 1 || seconds === 0 ? `${rounded(seconds, 2)} s` : millis(seconds * 1000);
});

/**
 * @param {number} count
 * @param {string} one
 * @param {string} [many]
 * @returns {string}
 */
export const counted = (count, one, many = `${one}s`) => `${amount(count)} ${count === 1 ? one : many}`;

/**
 * The local time of day.
 * @param {number} seconds since 1970
 * @param {number} [decimals] up to 6
 * @returns {string}
 */
export function clock(seconds, decimals = 0) {
  const micros = Math.round(seconds * 1e6);
  const date = new Date(Math.floor(micros / 1000));
  const fraction = decimals ? `.${pad(Math.abs(micros % 1e6), 6).slice(0, decimals)}` : "";
  return `${pad(date.getHours())}:${pad(date.getMinutes())}:${pad(date.getSeconds())}${fraction}`;
}

/**
 * The local date.
 * @param {number} seconds since 1970
 * @returns {string}
 */
export function day(seconds) {
  const date = new Date(seconds * 1000);
  return `${date.getFullYear()}-${pad(date.getMonth() + 1)}-${pad(date.getDate())}`;
}

/**
 * As a `datetime-local` input takes it.
 * @param {number} seconds since 1970
 * @returns {string}
 */
export const moment = (seconds) => `${day(seconds)}T${clock(seconds)}`;
