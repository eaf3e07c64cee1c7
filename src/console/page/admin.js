// The administrator's page: one of the hub's tables, with the changes that it takes.

import { link } from "./address.js";
import { request } from "./api.js";
import { ask, toast } from "./dialog.js";
import { button, el, fill } from "./dom.js";
import { List } from "./list.js";
import { SECTIONS } from "./sections.js";

/**
 * @typedef {object} Change
 * @property {string} verb
 * @property {string} title a question that names what is changed
 * @property {string} method
 * @property {string} [path] the section's own, unless given
 * @property {object} [body]
 * @property {string} [warning] what follows from it. Without one, and without fields, it is made at once
 * @property {HTMLElement[]} [fields] whose values join the body
 */

/**
 * @param {Change} change
 * @param {string} section
 * @param {() => void} onDone
 */
function make({ verb, title, method, path, body, warning, fields = [] }, section, onDone) {
  async function action(values) {
    const { message } = await request(method, `api/admin/${path ?? section}`, { body: { ...body, ...values } });
    toast(message);
    onDone();
  }
  const content = [warning && el("p", {}, warning), ...fields];
  if (warning || fields.length) ask({ title, content, verb, isDangerous: Boolean(warning), action });
  else action({}).catch(({ message }) => toast(message, true));
}

/** @param {import("./main.js").Context} context */
export function showAdmin(context) {
  const name = Object.hasOwn(SECTIONS, context.params.get("section")) ? context.params.get("section") : "peers";
  const { about, nothing, columns, add, change } = SECTIONS[name];
  const begin = (chosen) => make(chosen, name, () => list.refresh());
  const changeButton = (row) => {
    const chosen = change(row);
    const properties = { look: "small", title: chosen?.title, "data-change": JSON.stringify(chosen?.body) };
    return chosen && button(chosen.verb, () => begin(change(row)), properties);
  };
  const changes = change ? [{ title: "", look: "change", cell: changeButton }] : [];
  const list = new List({ path: `api/admin/${name}`, columns: [...columns, ...changes], nothing }, context);
  const tab = ([section, { title }]) =>
    el("a", { href: link("admin", { section }), "aria-current": `${section === name}` }, title);
  const tabs = el("div.bar", {}, el("nav.tabs", { "aria-label": "Tables" }, Object.entries(SECTIONS).map(tab)));
  const adder = add && button(`${add().verb}…`, () => begin(add()), { id: "add", look: "primary" });
  const bar = el("div.bar", {}, el("span.faint.grow", {}, about), list.search, adder);
  fill(context.main, el("section", { id: "admin" }, tabs, bar, list.parts));
}
