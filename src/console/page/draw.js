// Paints the plot: a lane for each signal over one time axis.

import { timeTicks, valueTicks } from "./ticks.js";

/** In CSS pixels: the room for values on the left, for times below, and for a lane's name above its line. */
export const MARGIN = { left: 58, right: 14, bottom: 26, title: 30 };

/**
 * @typedef {{ series: import("./series.js").Series, since: number, until: number }} Piece
 * @typedef {{ pieces: Piece[], colour: string, atCursor: number }} Lane
 * @typedef {{ since: number, until: number, kind: "loss" | "outage" }} Mark
 *
 * @typedef {object} Scene
 * @property {number} since
 * @property {number} until
 * @property {Lane[]} lanes
 * @property {number} laneHeight
 * @property {Mark[]} marks
 * @property {number} [cursor] a time
 * @property {number} [anchor] the time at which a selection began
 */

/**
 * The runs of a piece between its breaks, with at most one entry for each column of pixels.
 * Each has the column's extremes, so that no spike falls between two pixels.
 * @param {Piece} piece
 * @param {(time: number) => number} toX
 */
function runsOf({ series, since, until }, toX) {
  const runs = [[]];
  const end = until > since ? Math.min(series.length, series.countUntil(until) + 1) : 0;
  for (let index = Math.max(0, series.countUntil(since) - 1); index < end; index++) {
    const [time, value, run] = [series.times[index], series.values[index], runs.at(-1)];
    const [x, column] = [toX(Math.min(until, Math.max(since, time))), run.at(-1)];
    if (Number.isNaN(value)) {
      runs.push([]);
    } else if (time > until) {
      if (column) run.push({ x, low: column.last, high: column.last, last: column.last });
    } else if (column && Math.floor(column.x) === Math.floor(x)) {
      [column.low, column.high, column.last] = [Math.min(column.low, value), Math.max(column.high, value), value];
    } else if (time >= since || (index + 1 < series.length && !Number.isNaN(series.values[index + 1]))) {
      run.push({ x, low: value, high: value, last: value });
    }
  }
  return runs.filter((run) => run.length);
}

function rangeOf(runs) {
  let [low, high] = [Infinity, -Infinity];
  for (const column of runs.flat()) [low, high] = [Math.min(low, column.low), Math.max(high, column.high)];
  const room = high > low ? (high - low) * 0.06 : Math.max(1, Math.abs(high) * 0.01);
  return [low - room, high + room];
}

class Painter {
  /**
   * @param {CanvasRenderingContext2D} pen
   * @param {Scene} scene
   * @param {number} width
   */
  constructor(pen, scene, width) {
    const style = getComputedStyle(pen.canvas);
    this.colour = (name) => style.getPropertyValue(`--${name}`);
    [this.pen, this.scene] = [pen, scene];
    [this.right, this.bottom] = [width - MARGIN.right, scene.lanes.length * scene.laneHeight];
    const scale = (this.right - MARGIN.left) / (scene.until - scene.since);
    this.toX = (time) => MARGIN.left + (time - scene.since) * scale;
    pen.font = `11px ${style.fontFamily}`;
    pen.textBaseline = "middle";
  }

  box(colour, alpha, ...rectangle) {
    Object.assign(this.pen, { fillStyle: this.colour(colour), globalAlpha: alpha });
    this.pen.fillRect(...rectangle);
    this.pen.globalAlpha = 1;
  }

  label(text, textAlign, x, y) {
    Object.assign(this.pen, { fillStyle: this.colour("faint"), textAlign });
    this.pen.fillText(text, x, y, textAlign === "right" ? MARGIN.left - 10 : undefined);
  }

  timeAxis() {
    const most = Math.max(2, (this.right - MARGIN.left) / 90);
    for (const { at, label } of timeTicks(this.scene.since, this.scene.until, most)) {
      const x = Math.round(this.toX(at));
      this.box("line", 0.6, x, 0, 1, this.bottom + 4);
      if (x < this.right - 20) this.label(label, "center", x, this.bottom + 15);
    }
  }

  /** @param {Mark} mark */
  mark({ since, until, kind }) {
    const [left, right] = [Math.max(MARGIN.left, this.toX(since)), Math.min(this.right, this.toX(until))];
    if (right < left) return;
    const width = Math.max(2, right - left);
    this.box(kind === "loss" ? "warn" : "bad", kind === "loss" ? 0.25 : 0.1, left, 0, width, this.bottom);
    this.box(kind === "loss" ? "warn" : "bad", 1, left, this.bottom - 3, width, 3);
  }

  /**
   * @param {Lane} lane
   * @param {number} index
   */
  lane({ pieces, colour, atCursor }, index) {
    const floor = (index + 1) * this.scene.laneHeight;
    const [top, bottom] = [floor - this.scene.laneHeight + MARGIN.title, floor - 6];
    this.box("line", 1, 0, floor, this.right + MARGIN.right, 1);
    const runs = pieces.flatMap((piece) => runsOf(piece, this.toX));
    if (!runs.length) return;
    const [low, high] = rangeOf(runs);
    const toY = (value) => bottom - ((value - low) / (high - low)) * (bottom - top);
    const isWhole = runs.every((run) => run.every(({ last }) => Number.isInteger(last)));
    for (const { at, label } of valueTicks(low, high, Math.max(2, (bottom - top) / 18), isWhole)) {
      this.box("line", 0.6, MARGIN.left, Math.round(toY(at)), this.right - MARGIN.left, 1);
      this.label(label, "right", MARGIN.left - 8, toY(at));
    }
    for (const run of runs) this.line(run, toY, floor, this.colour(colour));
    if (!Number.isNaN(atCursor)) {
      this.pen.beginPath();
      this.pen.arc(this.toX(this.scene.cursor), toY(atCursor), 4, 0, 2 * Math.PI);
      this.pen.fill();
    }
  }

  /**
   * A signal holds its value until its next frame, so the line goes in steps.
   * They are drawn as boxes, which for a noisy signal is many times faster than a path.
   */
  line(run, toY, floor, colour) {
    const { pen } = this;
    const half = run.length === 1 ? 1.5 : 0.75;
    pen.fillStyle = colour;
    run.forEach(({ x, low, high, last }, index) => {
      const [held, nextX, y] = [run[index - 1]?.last ?? last, run[index + 1]?.x ?? x, toY(last)];
      const [top, bottom] = [toY(Math.max(high, held)), toY(Math.min(low, held))];
      pen.globalAlpha = 0.08;
      pen.fillRect(Math.round(x), y, Math.round(nextX) - Math.round(x), floor - y);
      pen.globalAlpha = 1;
      pen.fillRect(x - half, top - half, 2 * half, bottom - top + 2 * half);
      pen.fillRect(x, y - half, nextX - x, 2 * half);
    });
  }

  cursor() {
    const { cursor, anchor } = this.scene;
    if (cursor === undefined) return;
    const x = Math.round(this.toX(cursor));
    if (anchor !== undefined) this.box("out", 0.15, x, 0, this.toX(anchor) - x, this.bottom);
    this.box("text", 0.55, x, 0, 1, this.bottom);
  }
}

/**
 * @param {HTMLCanvasElement} canvas
 * @param {Scene} scene
 */
export function draw(canvas, scene) {
  const height = scene.lanes.length * scene.laneHeight + MARGIN.bottom;
  canvas.style.height = `${height}px`;
  const [width, pen] = [canvas.clientWidth, canvas.getContext("2d")];
  const size = [width, height].map((length) => Math.round(length * devicePixelRatio));
  if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
  pen.setTransform(devicePixelRatio, 0, 0, devicePixelRatio, 0, 0);
  pen.clearRect(0, 0, width, height);
  const painter = new Painter(pen, scene, width);
  painter.timeAxis();
  for (const mark of scene.marks) painter.mark(mark);
  for (const [index, lane] of scene.lanes.entries()) painter.lane(lane, index);
  painter.cursor();
}
