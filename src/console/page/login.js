// Exchanges a token for a cookie.

import { request } from "./api.js";
import { el, field, fill, tell } from "./dom.js";

/**
 * @param {HTMLElement} main
 * @param {() => void} onDone
 */
export function showLogin(main, onDone) {
  const token = el("input", { id: "token", type: "password", required: true, autocomplete: "current-password" });
  const problem = el("p.notice.bad", { role: "alert", hidden: true });
  function onsubmit(event) {
    event.preventDefault();
    const pasted = encodeURIComponent(token.value.trim().split("token=").at(-1));
    request("POST", "session", { token: pasted }).then(onDone, (error) => tell(problem, error.message));
  }
  const advice = [
    "Open the link that the console printed when it started, or paste the token that ",
    el("code", {}, "canhub console users add"),
    " gave you.",
  ];
  const form = el(
    "form",
    { onsubmit },
    el("h2", {}, "Sign in"),
    el("p.faint", {}, advice),
    el("input", { autocomplete: "username", value: "canhub", hidden: true }),
    field("Token", token),
    problem,
    el("button.button.primary", { type: "submit" }, "Sign in"),
  );
  fill(main, el("section", { id: "login" }, form));
  token.focus();
}
