// One signal's points, in a fixed amount of memory. A value of NaN is a break in the line.

const CAPACITY = 32_768;
/** When it is full, each run of this many among the older half keeps only its extremes and its breaks. */
const RUN = 16;
/** A point this many seconds older than the last means that the agent's clock was set back. */
const CLOCK_STEP = 1;

export class Series {
  times = new Float64Array(CAPACITY);
  values = new Float64Array(CAPACITY);
  length = 0;
  /** Points before this time have been thinned again. */
  coarseUntil = -Infinity;

  /** @param {(number | null)[]} points times and values in turn */
  extend(points) {
    for (let index = 0; index < points.length; index += 2) this.add(points[index], points[index + 1] ?? NaN);
    return this;
  }

  /**
   * @param {number} time
   * @param {number} value
   */
  add(time, value) {
    if (this.length && time < this.times[this.length - 1] - CLOCK_STEP) this.length = 0;
    if (this.length === CAPACITY) this.#thin();
    this.times[this.length] = this.length ? Math.max(time, this.times[this.length - 1]) : time;
    this.values[this.length++] = value;
  }

  /** Ends the line at its last point. */
  interrupt() {
    if (this.length && !Number.isNaN(this.values[this.length - 1])) this.add(this.times[this.length - 1], NaN);
  }

  /**
   * @param {number} time
   * @returns {number} how many points are at or before it
   */
  countUntil(time) {
    let [low, high] = [0, this.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      if (this.times[middle] <= time) low = middle + 1;
      else high = middle;
    }
    return low;
  }

  /**
   * @param {number} time
   * @returns {number} the value that held then, or NaN where there is no line
   */
  at(time) {
    const count = this.countUntil(time);
    return count > 0 && count < this.length && !Number.isNaN(this.values[count]) ? this.values[count - 1] : NaN;
  }

  #thin() {
    const { times, values } = this;
    const half = CAPACITY / 2;
    let kept = 0;
    this.coarseUntil = times[half];
    for (let start = 0; start < half; start += RUN) {
      let [low, high, gap] = [start, start, start];
      for (let index = start; index < start + RUN; index++) {
        if (Number.isNaN(values[index])) gap = index;
        else if (Number.isNaN(values[low])) low = high = index;
        else if (values[index] < values[low]) low = index;
        else if (values[index] > values[high]) high = index;
      }
      for (const index of [...new Set([low, high, gap])].sort((one, other) => one - other)) {
        [times[kept], values[kept]] = [times[index], values[index]];
        kept++;
      }
    }
    times.copyWithin(kept, half);
    values.copyWithin(kept, half);
    this.length = kept + half;
  }
}
