// Saves a span of the recording as a file.

import { query } from "./address.js";
import { request } from "./api.js";
import { ask, toast } from "./dialog.js";
import { el, field, select } from "./dom.js";
import { counted, moment } from "./format.js";

const MAX_GAPS_SHOWN = 5;

/**
 * @param {object} span
 * @param {string} span.bus
 * @param {number} span.since
 * @param {number} span.until
 * @param {number} span.now by the agent's clock; the console would wait for a later time to come
 * @param {string} span.filter
 * @param {string | null} span.dbc
 * @param {string[]} formats
 */
export function askDownload({ bus, since, until, now, filter, dbc }, formats) {
  const time = (name, seconds) =>
    el("input", {
      name,
      type: "datetime-local",
      step: 1,
      required: true,
      max: moment(Math.ceil(now)),
      value: moment(seconds),
    });
  const seconds = (text) => new Date(text).getTime() / 1000;
  const format = select(
    { name: "format" },
    formats.map((name) => [name, name]),
    "log",
  );
  const contents = [
    ["", "frames"],
    ["true", "frames with signals (text, json, csv)"],
  ];
  async function action(values) {
    const params = { ...values, bus, dbc, since: seconds(values.since), until: seconds(values.until) };
    // A file cannot say what it lacks, and a refusal of it would reach only the browser's list of downloads.
    const { gaps } = await request("GET", "api/gaps", { params });
    const save = () => {
      el("a", { href: `api/download${query(params)}`, download: true }).click();
      toast("The download has begun.");
    };
    if (!gaps.length) return save();
    const title = `The file will have ${counted(gaps.length, "gap")}`;
    const content = gaps.slice(0, MAX_GAPS_SHOWN).map(({ reason }) => el("p.notice.warn", {}, reason));
    ask({ title, content, verb: "Download anyway", action: save });
  }
  const content = [
    el("p.faint", {}, "The frames cross the agent's link, compressed, behind its live traffic."),
    el("div.pair", {}, field("From", time("since", since)), field("To", time("until", Math.ceil(until)))),
    el("div.pair", {}, field("Format", format), field("Contents", select({ name: "decode" }, contents))),
    field("Filter", el("input", { name: "filter", value: filter, placeholder: "Every id" })),
  ];
  ask({ title: `Download from ${bus}`, content, verb: "Download", action });
}
