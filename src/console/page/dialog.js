// Questions that must be answered before going on, and short notices.

import { button, el, tell } from "./dom.js";

const TOAST_MS = 5000;
let toastTimer;

/**
 * A form in a modal dialog. It stays open, with the reason, if `action` fails.
 * @param {object} form
 * @param {string} form.title
 * @param {import("./dom.js").Child[]} form.content
 * @param {string} form.verb on the button that goes ahead
 * @param {boolean} [form.isDangerous]
 * @param {(values: Record<string, string>) => Promise<unknown> | unknown} form.action
 */
export function ask({ title, content, verb, isDangerous, action }) {
  const problem = el("p.notice.bad", { role: "alert", hidden: true });
  const go = el(`button.button.${isDangerous ? "danger" : "primary"}`, { type: "submit" }, verb);
  const hasFields = content.some((child) => child?.querySelector?.("input, select"));
  // A stray Enter must not confirm what cannot be undone.
  const cancel = button("Cancel", () => dialog.close(), { autofocus: !hasFields });
  async function onsubmit(event) {
    event.preventDefault();
    go.disabled = true;
    try {
      const values = [...new FormData(event.target)].map(([name, value]) => [name, value.trim()]);
      await action(Object.fromEntries(values));
      dialog.close();
    } catch (error) {
      tell(problem, error.message);
      go.disabled = false;
    }
  }
  const form = el("form", { onsubmit }, el("h2", {}, title), content, problem, el("div.buttons", {}, cancel, go));
  const dialog = el("dialog", { "aria-label": title, onclose: () => dialog.remove() }, form);
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * @param {string} text
 * @param {boolean} [isBad]
 */
export function toast(text, isBad = false) {
  const element = document.querySelector("#toast");
  element.classList.toggle("bad", isBad);
  tell(element, text);
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => tell(element, ""), isBad ? 2 * TOAST_MS : TOAST_MS);
}
