// The header's word on whether what is shown is current.

import { tell } from "./dom.js";

const OUTAGES = new Map([
  [0, "Console away"],
  [503, "Hub away"],
]);

/** @param {import("./api.js").ApiError} [error] how the last request failed, if it did */
export function showHealth(error) {
  const outage = OUTAGES.get(error?.status);
  document.body.classList.toggle("stale", Boolean(outage));
  tell(document.querySelector("#health"), outage ?? "Connected");
  tell(document.querySelector("#outage"), outage && `Nothing here is current: ${error.message}`);
}

export function hideHealth() {
  showHealth();
  tell(document.querySelector("#health"), "");
}
