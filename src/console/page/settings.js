// The dialog that shows and changes an interface's settings.

import { request } from "./api.js";
import { ask, toast } from "./dialog.js";
import { el, field, select } from "./dom.js";

/** The words of `canhub client configure`, with their labels and examples. */
const NUMBERS = [
  ["bitrate", "Bitrate", "such as 500k"],
  ["sample-point", "Sample point", "such as 0.875"],
  ["dbitrate", "Data bitrate", "such as 2M"],
  ["dsample-point", "Data sample point", "such as 0.75"],
  ["restart-ms", "Restart after bus-off, ms", "0 is never"],
  ["txqueuelen", "Transmit queue, frames", "such as 10"],
  ["termination", "Termination, ohms", "0 is off"],
];
const MODES = ["fd", "listen-only", "one-shot", "loopback", "triple-sampling", "berr-reporting"];
const LINK_STATES = [
  ["up", "Up"],
  ["down", "Down"],
];

/** @type {(setting: [string, unknown]) => [string, string]} */
const asWords = ([name, value]) => [name.replaceAll("_", "-"), { true: "on", false: "off" }[value] ?? `${value}`];

/**
 * Only what the user has changed is sent.
 * @param {Record<string, string>} before
 * @param {Record<string, string>} values of the form
 * @returns {string}
 */
function changedWords(before, values) {
  const numbers = NUMBERS.map(([word]) => [word, values[word]]).filter(([, value]) => value);
  const modes = MODES.map((word) => [word, values[word] ?? "off"]);
  const isChanged = ([word, value]) => value !== (before[word] ?? "off");
  const link = values.link === before.link ? [] : [values.link];
  return [...[...numbers, ...modes].filter(isChanged).flat(), ...link].join(" ");
}

/** @param {string} bus */
export async function askSettings(bus) {
  let before;
  try {
    const { settings } = await request("GET", "api/settings", { params: { bus } });
    before = Object.fromEntries(Object.entries(settings).map(asWords));
  } catch ({ message }) {
    return toast(message, true);
  }
  const number = ([name, label, placeholder]) =>
    field(label, el("input", { name, placeholder, value: before[name], autocomplete: "off" }));
  const mode = (name) =>
    el("label.chip", {}, el("input", { type: "checkbox", name, checked: before[name] === "on" }), el("span", {}, name));
  async function action(values) {
    const settings = changedWords(before, values);
    toast(
      settings ? (await request("POST", "api/settings", { body: { bus, settings } })).message : "Nothing was changed.",
    );
  }
  const content = [
    el("p", {}, "A change takes the interface down for a moment, and a wrong bitrate disturbs every node on the bus."),
    el("div.pair", {}, NUMBERS.map(number), field("Link", select({ name: "link" }, LINK_STATES, before.link))),
    el("div.switches", {}, MODES.map(mode)),
  ];
  ask({ title: `Settings of ${bus}`, content, verb: "Apply", isDangerous: true, action });
}
