// The signals that are ticked for the plot.

import { toast } from "./dialog.js";
import { el } from "./dom.js";

/** As many as the console takes. */
const MAX_SIGNALS = 12;

export class Selection {
  /**
   * @param {string[]} keys each `Message.Signal`, with `@SOURCE` for one J1939 sender
   * @param {() => void} onChange
   */
  constructor(keys, onChange) {
    this.keys = [...new Set(keys)].slice(0, MAX_SIGNALS);
    this.onChange = onChange;
  }

  /**
   * @param {string} key
   * @param {boolean} isTicked
   */
  set(key, isTicked) {
    const others = this.keys.filter((other) => other !== key);
    if (isTicked && others.length === MAX_SIGNALS) toast(`The plot holds ${MAX_SIGNALS} signals.`, true);
    else this.keys = isTicked ? [...others, key] : others;
    for (const box of document.querySelectorAll("input[data-signal]")) {
      box.checked = this.keys.includes(box.dataset.signal);
    }
    this.onChange();
  }

  /**
   * @param {string} key
   * @returns {HTMLElement}
   */
  checkbox(key) {
    const onchange = ({ target }) => this.set(key, target.checked);
    return el("input", { type: "checkbox", "data-signal": key, checked: this.keys.includes(key), onchange });
  }
}
