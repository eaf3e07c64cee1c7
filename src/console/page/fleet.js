// The list of buses. Showing it opens none of them.

import { link } from "./address.js";
import { el, fill } from "./dom.js";
import { bitrates, errors, load, state, uplink } from "./facts.js";
import { amount, UNKNOWN } from "./format.js";
import { List } from "./list.js";

/** @type {import("./list.js").Column[]} */
const COLUMNS = [
  {
    title: "Bus",
    look: "name",
    sort: "name",
    cell: (bus) => el("a", { href: link("bus", { name: bus.name }) }, bus.name),
  },
  { title: "State", look: "word", sort: "state", cell: state },
  { title: "Bitrate", look: "words.detail", sort: "-bitrate", cell: bitrates },
  { title: "Load", look: "gauge", sort: "-load_percent", cell: load },
  { title: "Frames/s", look: "number.minor", sort: "-frames_per_second", cell: (bus) => amount(bus.frames_per_second) },
  { title: "Errors tx / rx", look: "number.detail", sort: "-tx_errors", cell: errors },
  { title: "Agent's link", look: "phrase.detail", cell: uplink },
];

/** @param {import("./main.js").Context} context */
export function showFleet(context) {
  const tiles = el("div.tiles.data");
  const tile = (title, value, isBad) =>
    el("section", {}, el("h2", {}, title), el(isBad ? "b.bad" : "b", {}, value ?? UNKNOWN));
  const onAnswer = ({ total, agents, troubled, frames_per_second }) =>
    fill(
      tiles,
      tile("Buses", amount(total)),
      tile("Agents", amount(agents)),
      tile("Frames/s", amount(frames_per_second)),
      tile("Down or in error", amount(troubled), troubled > 0),
    );
  onAnswer({});
  const nothing = "No agent offers a bus yet. Start one: canhub agent --connect quic://HUB can0";
  const list = new List({ path: "api/buses", columns: COLUMNS, nothing, onAnswer }, context);
  list.search.placeholder = "Find a bus by name or state";
  const bar = el("div.bar", {}, el("h2.title", {}, "Buses"), list.search);
  fill(context.main, tiles, el("section", { id: "fleet" }, bar, list.parts));
}
