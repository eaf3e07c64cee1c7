// Draws status.json once a second. Names come from peers, so they reach the page only as text nodes.

const POLL_MS = 1000;
const ANSWER_LIMIT_MS = 10_000;
const PLOT_SECONDS = 60;
const PAGE_ROWS = 50;

const find = (selector, within = document) => within.querySelector(selector);
const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);

// Words for numbers

const whole = new Intl.NumberFormat("en", { maximumFractionDigits: 0 }).format;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format;

function amount(number) {
  if (number === undefined) return "–";
  if (number > 0 && number < 1) return "<1";
  return number < 100_000 ? whole(number) : compact(number);
}

function duration(seconds) {
  const [days, hours, minutes] = [seconds / 86_400, (seconds / 3600) % 24, (seconds / 60) % 60].map(Math.floor);
  if (days) return `${days} d ${hours} h`;
  if (hours) return `${hours} h ${minutes} min`;
  return minutes ? `${minutes} min` : `${Math.floor(seconds)} s`;
}

const delay = (micros) => (micros < 1000 ? `${whole(micros)} µs` : `${compact(micros / 1000)} ms`);
const size = (bytes) => (bytes < 1e6 ? `${compact(bytes / 1e3)} kB` : `${whole(bytes / 1e6)} MB`);
const pace = (bits) => (bits ? `${bits / 1000} kbit/s` : "–");

// History

/** The recent values of one quantity, by the hub's clock. */
class Series {
  points = [];

  add(time, value) {
    this.points.push({ time, value });
    // One point beyond the edge lets the line reach it.
    while (this.points[1]?.time < time - PLOT_SECONDS) this.points.shift();
    return this;
  }

  /** Adds the rate at which a counter has risen. */
  count(time, total) {
    if (this.last) this.add(time, Math.max(0, total - this.last.total) / (time - this.last.time));
    this.last = { time, total };
    return this;
  }

  get latest() {
    return this.points.at(-1)?.value;
  }
}

/** The last answer of the hub, with a `series` on all that has a rate. */
let hub;

function absorb(status) {
  if (status.uptime === hub?.uptime) return;
  // Nothing carries over a restart, and what has left the hub is forgotten.
  const before = status.uptime > hub?.uptime ? hub : undefined;
  status.history = new Map();
  const series = (key) => status.history.set(key, before?.history.get(key) ?? new Series()).get(key);
  const rate = (key, total) => series(key).count(status.uptime, total);

  const buses = new Map(status.buses.map((bus) => [bus.id, bus]));
  const busesOf = (peer) => peer.buses.flatMap((id) => buses.get(id) ?? []);
  for (const bus of status.buses) bus.series = rate(`bus ${bus.id}`, bus.frames);
  for (const agent of status.agents) {
    const own = busesOf(agent);
    agent.busNames = own.map((bus) => bus.name.split("/").at(-1));
    agent.dropped = sum(own.map((bus) => bus.dropped));
    agent.series = rate(agent.id, sum(own.map((bus) => bus.frames)));
  }
  for (const client of status.clients) {
    client.name ||= `client ${client.id}`;
    client.busNames = busesOf(client).map((bus) => bus.name);
    client.series = rate(client.id, client.forwarded);
  }
  for (const bridge of status.bridges) {
    bridge.name = `${bridge.from} → ${bridge.to}`;
    bridge.series = rate(`bridge ${bridge.from}\n${bridge.to}`, bridge.forwarded);
  }
  for (const loss of status.losses) loss.series = rate(loss.reason, loss.dropped + loss.reported);
  status.lost = sum(status.losses.map((loss) => loss.dropped + loss.reported));
  for (const total of ["received", "forwarded", "lost"]) rate(total, status[total]);

  const { transit } = status;
  transit.recent = transit.counts.map((count, bucket) => count - (before?.transit.counts[bucket] ?? 0));
  const micros = transit.sum_micros - (before?.transit.sum_micros ?? 0);
  series("transit").add(status.uptime, micros / Math.max(1, sum(transit.recent)));
  hub = status;
}

/** In words, the time that 99% of the recent batches kept within. */
function slowest({ recent, bounds_micros: bounds }) {
  let left = 0.99 * sum(recent);
  const bound = bounds[recent.findIndex((count) => (left -= count) <= 0)];
  return bound ? `99% within ${delay(bound)}` : `Over 1% beyond ${delay(bounds.at(-1))}`;
}

// Drawing

function append(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

/** Leaves unchanged text alone, so that it can be selected and copied. */
function write(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

function newPlot(parent) {
  const shape = (tag) => document.createElementNS("http://www.w3.org/2000/svg", tag);
  const svg = parent.appendChild(shape("svg"));
  svg.setAttribute("viewBox", "0 0 100 100");
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("aria-hidden", "true");
  svg.append(shape("polygon"), shape("polyline"));
  return svg;
}

function plot(parent, { points }) {
  const [area, line] = (find("svg", parent) ?? newPlot(parent)).children;
  const top = 1.15 * Math.max(1, ...points.map((point) => point.value));
  const x = (point) => 100 - (100 * (hub.uptime - point.time)) / PLOT_SECONDS;
  const path = points.map((point) => `${x(point)},${96 - (96 * point.value) / top}`).join(" ");
  line.setAttribute("points", path);
  area.setAttribute("points", path && `${x(points[0])},100 ${path} 100,100`);
}

function drawTile(id, figure, note) {
  const tile = find(`#${id}`);
  write(find("b", tile), figure);
  write(find("small", tile), note);
  plot(tile, hub.history.get(id));
}

function drawTiles() {
  for (const id of ["received", "forwarded", "lost"]) {
    drawTile(id, amount(hub.history.get(id).latest), `${amount(hub[id])} since the start`);
  }
  find("#lost").classList.toggle("bad", hub.history.get("lost").points.some((point) => point.value > 0));
  if (sum(hub.transit.recent)) drawTile("transit", delay(hub.history.get("transit").latest), slowest(hub.transit));
  else drawTile("transit", "–", "No traffic");
}

// Tables. A column has a title, a class, and a row's value, which it sorts by and may `show` in other words.

const column = (title, style, value, show = String, mark) => ({ title, style, value, show, mark });
const named = (title, mark) => column(title, "name", (row) => row.name, String, mark);
const state = (key) => (row) => (row[key] ? "up" : "down");
const drops = (title, key, style = "number") =>
  column(title, style, (row) => row[key], amount, (row) => (row[key] ? "bad" : "zero"));
const few = (names) => names.slice(0, 4).join(", ") + (names.length > 4 ? ` and ${names.length - 4} more` : "");
const address = (peer) => (peer.origin ? `${peer.transport}://${peer.origin}` : "local socket");

const TRAFFIC = [column("Last minute", "plot"), column("Frames/s", "number", (row) => row.series.latest, amount)];
const DROPS = drops("Dropped", "dropped");
// The hub does not count by bus what is lost on the way from one.
const TX_DROPS = drops("TX drops", "dropped");
const PEER = [
  column("Buses", "detail", (peer) => few(peer.busNames)),
  column("From", "detail", address),
  column("Connected", "number detail", (peer) => peer.uptime, duration),
  ...TRAFFIC,
];
/** @type {(...values: (number | undefined)[]) => string} */
const joined = (...values) => values.filter((value) => value !== undefined).join(" / ") || "–";
/** @type {(bits: number | undefined) => number | undefined} */
const kilo = (bits) => bits && bits / 1000;
const SICK = ["error-warning", "error-passive", "bus-off"];
const HEALTH = [
  column("kbit/s", "number detail", ({ health }) => joined(kilo(health.bitrate), kilo(health.dbitrate))),
  column("Controller", "detail", ({ health }) => health.state ?? "–", String, ({ health }) =>
    SICK.includes(health.state) ? "bad" : "",
  ),
  column("TX / RX errors", "number detail", ({ health }) => joined(health.tx_errors, health.rx_errors)),
  column("Restarts", "number detail", ({ health }) => joined(health.restarts)),
];
// An agent on the local socket has no link.
const link = (title, key, show) => column(title, "number detail", (agent) => agent[key] ?? 0, (value) => (value ? show(value) : "–"));
const LINK = [link("Bytes in", "bytes_in", size), link("Bytes out", "bytes_out", size), link("Round trip", "round_trip_micros", delay)];
const LOSSES = [
  column("Reason", "name", (loss) => loss.reason.replaceAll("_", " ")),
  column("Meaning", "detail", (loss) => loss.meaning),
  TRAFFIC[0],
  drops("In the hub", "dropped"),
  drops("Elsewhere", "reported"),
];
const TABS = {
  buses: {
    title: "Buses",
    empty: "No buses yet. Try one without hardware: canhub agent --name test can0=sim",
    columns: [
      named("Bus", state("up")),
      column("Paced to", "number detail", (bus) => bus.pace, pace),
      column("Clients", "number detail", (bus) => bus.subscribers, amount),
      column("Frames", "number detail", (bus) => bus.frames, amount),
      ...TRAFFIC,
      TX_DROPS,
      ...HEALTH,
    ],
  },
  agents: { title: "Agents", empty: "No agent is connected.", columns: [named("Agent"), ...PEER, ...LINK, TX_DROPS] },
  clients: { title: "Clients", empty: "No client is connected.", columns: [named("Client"), ...PEER, DROPS] },
  bridges: {
    title: "Bridges",
    empty: "No bridges. Add one: canhub admin bridges add FROM TO",
    columns: [
      named("Bridge", state("active")),
      column("Filters", "detail", (bridge) => few(bridge.filters) || "all frames"),
      column("Frames", "number detail", (bridge) => bridge.forwarded, amount),
      ...TRAFFIC,
      DROPS,
    ],
  },
};

function drawHead(section, columns, sortBy) {
  const row = document.createElement("tr");
  for (const column of columns) {
    const cell = append(row, "th", { className: column.style, scope: "col" });
    if (sortBy && column.value) append(cell, "button", { textContent: column.title, onclick: () => sortBy(column) });
    else cell.textContent = column.title;
  }
  find("thead", section).replaceChildren(row);
  find("tbody", section).replaceChildren();
}

function drawRows(section, columns, rows) {
  const body = find("tbody", section);
  while (body.rows.length > rows.length) body.deleteRow(-1);
  rows.forEach((row, index) => {
    const line = body.rows[index] ?? body.insertRow();
    columns.forEach(({ style, value, show, mark }, place) => {
      const cell = line.cells[place] ?? line.insertCell();
      cell.className = `${style} ${mark?.(row) ?? ""}`;
      if (value) write(cell, show(value(row)));
      else plot(cell, row.series);
    });
  });
}

// The list, and what the reader has chosen to see of it

const view = { tab: "buses", page: 0, sort: undefined, descending: false };
const naturally = new Intl.Collator("en", { numeric: true }).compare;

function chosenRows() {
  const wanted = find("#search").value.trim().toLowerCase();
  const words = (row) => [row.name, row.origin, ...(row.busNames ?? [])].join("\n").toLowerCase();
  const order = (a = 0, b = 0) => (typeof a === "string" ? naturally(a, b) : a - b);
  const { sort, descending } = view;
  return hub[view.tab]
    .filter((row) => words(row).includes(wanted))
    .sort((a, b) => (descending ? -1 : 1) * order(sort.value(a), sort.value(b)) || naturally(a.name, b.name));
}

function drawList() {
  if (!hub) return;
  const [{ columns, empty }, rows] = [TABS[view.tab], chosenRows()];
  const lastPage = Math.max(0, Math.ceil(rows.length / PAGE_ROWS) - 1);
  view.page = Math.min(view.page, lastPage);
  const first = view.page * PAGE_ROWS;
  const shown = rows.slice(first, first + PAGE_ROWS);
  drawRows(find("#list"), columns, shown);
  columns.forEach((column, place) => {
    const direction = view.descending ? "descending" : "ascending";
    find("#list thead tr").cells[place].ariaSort = column === view.sort ? direction : null;
  });
  for (const tab in TABS) write(find(`#tab-${tab} span`), whole(hub[tab].length));
  find("#empty").hidden = rows.length > 0;
  write(find("#empty"), hub[view.tab].length ? "Nothing matches the search." : empty);
  find("#pager").hidden = lastPage === 0;
  write(find("#pager span"), `${whole(first + 1)}–${whole(first + shown.length)} of ${whole(rows.length)}`);
  find("#previous").disabled = view.page === 0;
  find("#next").disabled = view.page === lastPage;
}

function choose(change) {
  Object.assign(view, { page: 0 }, change);
  drawList();
}

function sortBy(column) {
  choose({ sort: column, descending: column === view.sort ? !view.descending : column.style.includes("number") });
}

function openTab() {
  const tab = Object.keys(TABS).find((name) => location.hash === `#${name}`) ?? "buses";
  for (const name in TABS) find(`#tab-${name}`).ariaCurrent = name === tab;
  drawHead(find("#list"), TABS[tab].columns, sortBy);
  choose({ tab, sort: TABS[tab].columns[0], descending: false });
}

// Running

function draw() {
  write(find("#about"), `${location.host} · version ${hub.version} · up ${duration(hub.uptime)}`);
  drawTiles();
  find("#losses").hidden = hub.lost === 0;
  drawRows(find("#losses"), LOSSES, hub.losses.filter((loss) => loss.dropped + loss.reported > 0));
  drawList();
}

/** Old numbers must not pass for live ones, so any trouble greys them out. */
function showHealth(trouble) {
  document.body.classList.toggle("stale", Boolean(trouble));
  write(find("#health"), trouble ?? "Live");
  document.title = `${trouble ?? "canhub"} · ${location.host}`;
}

async function refresh() {
  const response = await fetch("status.json", { signal: AbortSignal.timeout(ANSWER_LIMIT_MS) });
  if (!response.ok) return showHealth("The hub is not healthy");
  absorb(await response.json());
  draw();
  showHealth();
}

async function poll() {
  if (!document.hidden || !hub) await refresh().catch(() => showHealth("No answer from the hub"));
  setTimeout(poll, POLL_MS);
}

for (const [name, { title }] of Object.entries(TABS)) {
  append(append(find("nav"), "a", { id: `tab-${name}`, href: `#${name}`, textContent: title }), "span");
}
find("#search").oninput = () => choose();
find("#previous").onclick = () => choose({ page: view.page - 1 });
find("#next").onclick = () => choose({ page: view.page + 1 });
window.onhashchange = openTab;
drawHead(find("#losses"), LOSSES);
openTab();
poll();
