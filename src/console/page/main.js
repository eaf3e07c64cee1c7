// Finds out who is here, and shows the page that the URL names.

import { current, link } from "./address.js";
import { showAdmin } from "./admin.js";
import { request } from "./api.js";
import { showBus } from "./bus.js";
import { toast } from "./dialog.js";
import { el, fill } from "./dom.js";
import { showFleet } from "./fleet.js";
import { hideHealth, showHealth } from "./health.js";
import { showLogin } from "./login.js";

/**
 * @typedef {object} Session
 * @property {string | null} user
 * @property {"view" | "write" | "admin"} role
 * @property {string[]} formats that a recording can be downloaded in
 *
 * @typedef {object} Context what a page is given
 * @property {HTMLElement} main
 * @property {URLSearchParams} params
 * @property {Session} session
 * @property {AbortSignal} signal raised when the user leaves the page
 */

const RETRY_MS = 2000;
const PAGES = new Map([
  ["bus", showBus],
  ["admin", showAdmin],
]);

/** @type {Session | undefined} */
let session;
let leaving = new AbortController();

function showHeader(page) {
  const tab = (name, label, isCurrent) => el("a", { href: link(name), "aria-current": `${isCurrent}` }, label);
  const signOut = () => request("DELETE", "session").then(start, (error) => toast(error.message, true));
  fill(
    document.querySelector("#pages"),
    session.user && tab("buses", "Buses", page !== "admin"),
    session.role === "admin" && tab("admin", "Admin", page === "admin"),
  );
  fill(
    document.querySelector("#account"),
    session.user && [
      el("span", {}, `${session.user} · ${session.role}`),
      el("button.link", { type: "button", id: "sign-out", onclick: signOut }, "Sign out"),
    ],
  );
}

function show() {
  if (!session) return;
  leaving.abort();
  leaving = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  const [{ page, params }, main] = [current(), document.querySelector("main")];
  document.title = "canhub";
  showHeader(page);
  if (session.user) {
    (PAGES.get(page) ?? showFleet)({ main, params, session, signal: leaving.signal });
  } else {
    hideHealth();
    showLogin(main, start);
  }
}

async function start() {
  try {
    session = await request("GET", "session");
  } catch (error) {
    showHealth(error);
    setTimeout(start, RETRY_MS);
    return;
  }
  show();
}

// A link whose token is no longer valid arrives here with it.
if (location.search) history.replaceState(null, "", location.pathname + location.hash);
addEventListener("hashchange", show);
addEventListener("signed-out", () => {
  if (!session?.user) return;
  session = { user: null };
  show();
});
start();
