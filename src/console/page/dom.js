// Builds elements. Names come from agents and DBC files, so strings only ever become text nodes.

/** @typedef {Node | string | false | null | undefined} Child */

/**
 * Properties that begin with `on` are listeners, and the rest are attributes.
 * @param {string} tag with classes after dots, as in `td.number`
 * @param {Record<string, unknown>} [properties]
 * @param {...(Child | Child[])} children
 * @returns {HTMLElement}
 */
export function el(tag, properties = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of Object.entries(properties)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  fill(element, ...children);
  return element;
}

/**
 * @param {Element} parent
 * @param {...(Child | Child[])} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flat().filter(Boolean));
}

/**
 * Leaves equal text alone, which keeps the user's selection.
 * @param {Element} element
 * @param {string} text
 */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/**
 * Shows `text` in an element that is hidden while there is none.
 * @param {HTMLElement} element
 * @param {string | null | undefined} text
 */
export function tell(element, text) {
  element.hidden = !text;
  setText(element, text || "");
}

/**
 * @param {string} label
 * @param {() => void} onclick
 * @param {{ look?: string } & Record<string, unknown>} [properties]
 * @returns {HTMLElement}
 */
export function button(label, onclick, { look = "", ...properties } = {}) {
  return el(`button.button.${look}`, { type: "button", onclick, ...properties }, label);
}

/**
 * @param {Record<string, unknown>} properties
 * @param {[string | number, string][]} choices values with their labels
 * @param {string | number} [chosen]
 * @returns {HTMLSelectElement}
 */
export function select(properties, choices, chosen) {
  const option = ([value, label]) => el("option", { value, selected: `${value}` === `${chosen}` }, label);
  return el("select", properties, choices.map(option));
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 * @returns {HTMLElement}
 */
export const field = (label, control) => el("label.field", {}, el("span", {}, label), control);

/**
 * Calls `action` once the calls have stopped for `delay` milliseconds.
 * @param {number} delay
 * @param {() => void} action
 * @param {AbortSignal} signal
 * @returns {() => void}
 */
export function debounce(delay, action, signal) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(() => signal.aborted || action(), delay);
  };
}
