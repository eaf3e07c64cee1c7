// Requests to the console.

import { query } from "./address.js";
import { showHealth } from "./health.js";

const POLL_LIMIT_MS = 10_000;

/** A refusal by the console, or with status 0 its absence. */
export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {{ params?: import("./address.js").Values, body?: object, token?: string, signal?: AbortSignal }} [options]
 * @returns {Promise<any>}
 */
export async function request(method, path, { params = {}, body, token, signal } = {}) {
  let answer;
  try {
    const response = await fetch(path + query(params), {
      method,
      signal,
      keepalive: method === "DELETE",
      // Browsers log every refusal as an error of the page, and most of ours are ordinary answers.
      headers: { Prefer: "status=200", ...(token && { Authorization: `Bearer ${token}` }) },
      body: body instanceof Blob ? body : JSON.stringify(body),
    });
    answer = await response.json();
  } catch {
    throw new ApiError(0, "the console does not answer");
  }
  if (answer.status === 401) dispatchEvent(new Event("signed-out"));
  if (answer.error) throw new ApiError(answer.status, answer.error);
  return answer;
}

/**
 * Asks again and again while the tab is in view, and keeps the header's health up to date.
 * @param {object} job
 * @param {string} job.path
 * @param {() => import("./address.js").Values} job.params
 * @param {(answer: any) => void} job.onAnswer
 * @param {(error: ApiError) => void} job.onError
 * @param {AbortSignal} signal ends it
 * @returns {() => void} asks at once
 */
export function poll({ path, params, onAnswer, onError }, signal, period = 1000) {
  let [timer, latest] = [undefined, 0];
  async function ask() {
    clearTimeout(timer);
    if (signal.aborted || document.hidden) return;
    const turn = ++latest;
    const outcome = await request("GET", path, {
      params: params(),
      signal: AbortSignal.timeout(POLL_LIMIT_MS),
    }).catch((error) => error);
    if (turn !== latest || signal.aborted) return;
    timer = setTimeout(ask, period);
    const error = outcome instanceof ApiError ? outcome : undefined;
    showHealth(error);
    if (error) onError(error);
    else onAnswer(outcome);
  }
  document.addEventListener("visibilitychange", ask, { signal });
  ask();
  return ask;
}
