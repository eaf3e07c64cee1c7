// Takes a DBC file from the user, by a button or by a drop anywhere on the page.

import { request } from "./api.js";
import { toast } from "./dialog.js";
import { button, el } from "./dom.js";
import { counted } from "./format.js";

/**
 * @param {(dbc: string) => void} onLoad is given the console's name for the file
 * @param {AbortSignal} signal
 * @returns {HTMLElement} the button
 */
export function dbcButton(onLoad, signal) {
  async function upload(file) {
    if (!file) return;
    try {
      const { dbc, messages } = await request("POST", "api/dbc", { params: { name: file.name }, body: file });
      toast(`${file.name} describes ${counted(messages, "message")}.`);
      if (!signal.aborted) onLoad(dbc);
    } catch ({ message }) {
      toast(message, true);
    }
  }
  const onDrag = (event) => {
    if (!event.dataTransfer.types.includes("Files")) return;
    event.preventDefault();
    document.body.classList.toggle("dropping", event.type === "dragover");
    if (event.type === "drop") upload(event.dataTransfer.files[0]);
  };
  for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, onDrag, { signal });
  const choose = () =>
    el("input", { type: "file", accept: ".dbc", onchange: ({ target }) => upload(target.files[0]) }).click();
  return button("Add a DBC…", choose, { id: "dbc", title: "Choose a DBC file, or drop one on the page" });
}
