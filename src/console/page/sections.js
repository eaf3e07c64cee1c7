// The tables of the administrator's page: their columns, and the changes that each takes.

import { el, field, select } from "./dom.js";
import { amount, clock, day, duration, UNKNOWN } from "./format.js";

/**
 * @typedef {object} Section
 * @property {string} title
 * @property {string} about
 * @property {string} nothing what to say when it is empty
 * @property {import("./list.js").Column[]} columns
 * @property {() => import("./admin.js").Change} [add]
 * @property {(row: any) => import("./admin.js").Change} [change]
 */

const LEVELS = [
  ["ro", "Read"],
  ["rw", "Read and write"],
  ["rwa", "Read, write and change settings"],
  ["none", "Nothing"],
];
const DIRECTIONS = [
  ["both", "Sends and receives"],
  ["sends", "Only sends"],
  ["receives", "Only receives"],
];

const input = (name, label, placeholder, required = true) =>
  field(label, el("input", { name, placeholder, required, autocomplete: "off", spellcheck: "false" }));
const filtersInput = () => input("filters", "Only these ids", "Every id, or filters such as 100:700", false);

const text = (title, name, look = "") => ({ title, look, sort: name, cell: (row) => row[name] || UNKNOWN });
const count = (title, name) => ({ title, look: "number.detail", sort: `-${name}`, cell: (row) => amount(row[name]) });
const filters = {
  title: "Ids",
  look: "detail",
  cell: ({ filters: own, group_filters: shared = [] }) =>
    [own, shared]
      .map((list) => list.join(" "))
      .filter(Boolean)
      .join(" within ") || "all",
};
const presence = {
  title: "State",
  look: "word.minor",
  cell: ({ state }) => el(state === "active" ? "span.state.good" : "span.state.faint", {}, state),
};
const short = (value) => (/^[0-9a-f]{64}$/.test(value) ? `${value.slice(0, 16)}…` : value);
/** The whole of it is in the text, to be copied. */
const key = (title, name, look = "") => ({
  title,
  look,
  cell: (row) => (row[name] ? el("code.key", { title: row[name] }, row[name]) : UNKNOWN),
});

/** @type {(row: any) => import("./admin.js").Change} */
function admit({ role, name, fingerprint, is_name_taken }) {
  const change = { verb: "Admit", title: `Admit ${name || short(fingerprint)}?`, method: "POST" };
  if (role !== "agent") return { ...change, path: "grants", body: { client: fingerprint, buses: "*/*", level: "ro" } };
  const warning = `${name} belongs to another key. Whoever has that key is disconnected, and this one takes the name.`;
  return { ...change, path: "pins", body: { agent: name, fingerprint }, warning: is_name_taken && warning };
}

/** @type {Record<string, Section>} */
export const SECTIONS = {
  peers: {
    title: "Peers",
    about: "Everything that is connected to the hub.",
    nothing: "Nobody is connected.",
    columns: [
      { ...text("Name", "name", "name"), cell: (peer) => peer.name || peer.id },
      text("Role", "role", "tiny"),
      text("Via", "transport", "tiny.minor"),
      text("From", "origin", "words.detail"),
      key("Key", "fingerprint", "words.detail"),
      { title: "Connected", look: "number.minor", sort: "-uptime", cell: (peer) => duration(peer.uptime) },
      count("Frames", "forwarded"),
      count("Dropped", "dropped"),
    ],
    change: ({ id, name }) => ({
      verb: "Kick",
      title: `Disconnect ${name || id}?`,
      method: "DELETE",
      body: { id },
      warning: "Its frames stop until it connects again, and a reliable channel or a transaction of it fails.",
    }),
  },
  pending: {
    title: "Pending",
    about: "Keys that were turned away. Admitting pins an agent's name, or lets a client read.",
    nothing: "Nobody is waiting.",
    columns: [
      text("Name", "name", "name"),
      text("Role", "role", "tiny"),
      text("Reason", "reason", "minor"),
      text("From", "origin", "words.detail"),
      key("Key", "fingerprint", "words"),
      count("Attempts", "attempts"),
    ],
    change: admit,
  },
  pins: {
    title: "Pins",
    about: "The key that each agent's name belongs to.",
    nothing: "No name is pinned. An agent's first connection over QUIC or TLS pins its name.",
    columns: [text("Agent", "agent", "name"), key("Key", "fingerprint")],
    add: () => ({
      verb: "Pin",
      title: "Give a name to a key",
      method: "POST",
      warning: "An agent that holds the name with another key is disconnected.",
      fields: [input("agent", "Agent", "truck42"), input("fingerprint", "Key", "From canhub agent --show-identity")],
    }),
    change: ({ agent }) => ({
      verb: "Forget",
      title: `Forget the key of ${agent}?`,
      method: "DELETE",
      body: { agent },
      warning: "The next key that asks for this name gets it, unless the hub admits only known agents.",
    }),
  },
  grants: {
    title: "Grants",
    about: "What clients on QUIC and TLS may do. The most specific grant wins.",
    nothing: "There are no grants, so every such client may read and none may write.",
    columns: [text("Buses", "buses", "name"), text("Level", "level", "tiny"), key("Client", "client")],
    add: () => ({
      verb: "Grant",
      title: "Add or replace a grant",
      method: "POST",
      warning: "It applies at once, also to open channels. A client that may write can move the machine.",
      fields: [
        input("client", "Client", "Its key, or * for everyone"),
        input("buses", "Buses", "truck42/can0, truck42/* or */*"),
        field("Level", select({ name: "level" }, LEVELS)),
      ],
    }),
    change: ({ client, buses }) => ({
      verb: "Revoke",
      title: `Revoke the grant on ${buses} to ${client === "*" ? "everyone" : short(client)}?`,
      method: "DELETE",
      body: { client, buses },
      warning: "A wider grant, or else the default of reading, applies at once. That may allow more than this one did.",
    }),
  },
  bridges: {
    title: "Bridges",
    about: "Each copies one bus's frames to another, one way.",
    nothing: "There are no bridges.",
    columns: [
      text("From", "from", "name"),
      text("To", "to", "name"),
      filters,
      presence,
      count("Copied", "forwarded"),
      count("Dropped", "dropped"),
    ],
    add: () => ({
      verb: "Bridge",
      title: "Copy one bus to another",
      method: "POST",
      warning: "Frames go onto the second bus at once, whatever the grants say.",
      fields: [input("from", "From", "rig/can0"), input("to", "To", "lab/can0"), filtersInput()],
    }),
    change: ({ from, to }) => ({
      verb: "Remove",
      title: `Remove the bridge from ${from} to ${to}?`,
      method: "DELETE",
      body: { from, to },
      warning: `Nodes on ${to} stop hearing those of ${from}.`,
    }),
  },
  groups: {
    title: "Groups",
    about: "The buses of a group hear each other, and are together the bus group/NAME.",
    nothing: "There are no groups.",
    columns: [
      text("Group", "group", "name"),
      text("Bus", "bus", "name"),
      text("Direction", "direction", "word.detail"),
      filters,
      presence,
    ],
    add: () => ({
      verb: "Join",
      title: "Add a bus to a group",
      method: "POST",
      warning: "Frames pass between it and the other members at once. A new name makes a new group.",
      fields: [
        input("group", "Group", "rig"),
        input("bus", "Bus", "truck42/can0"),
        field("Direction", select({ name: "direction" }, DIRECTIONS)),
        filtersInput(),
      ],
    }),
    change: ({ group, bus }) => ({
      verb: bus ? "Leave" : "Delete",
      title: bus ? `Take ${bus} out of ${group}?` : `Delete the group ${group}?`,
      method: "DELETE",
      body: { group, bus },
      warning: bus ? "It and the other members stop hearing each other." : `The bus group/${group} goes with it.`,
    }),
  },
  audit: {
    title: "Audit log",
    about: "The latest changes and frames that went through this console.",
    nothing: "Nothing has been changed or sent yet.",
    columns: [
      text("User", "user", "word.name"),
      {
        title: "Action",
        cell: ({ action, details }) => [
          el("div", {}, action),
          el(
            "code.faint",
            {},
            Object.values(details ?? {})
              .map(short)
              .join(" "),
          ),
        ],
      },
      { title: "Outcome", cell: ({ outcome }) => el(outcome === "done" ? "span.good" : "span.bad", {}, outcome) },
      {
        title: "Time",
        look: "words.minor",
        cell: ({ time }) => `${day(Date.parse(time) / 1000)} ${clock(Date.parse(time) / 1000)}`,
      },
    ],
  },
};
