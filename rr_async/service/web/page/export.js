// The history as a CSV file, with a row for each tag of a zone's count.

import { get } from "./connection.js";
import { contentsOf, lookUpContents } from "./labels.js";
import { countedUids } from "./site.js";

const PAGE_SIZE = 1000;
const MAX_EVENTS = 100000;
const MAX_LOOK_UPS = 2000;
const PAGE_SECONDS = 30;
const COLUMNS = ["time", "event", "zone", "reader", "uid", "item", "title", "opened", "details", "id"];
// In many countries a spreadsheet starts a new cell at a semicolon. Some take full-width signs too.
const FORMULA_START = /(^|;)(?=[\s"]*[=+\-@\uff1d\uff0b\uff0d\uff20])/g;
const CONTROLS = /[\p{Cc}\p{Zl}\p{Zp}\p{Bidi_Control}]/gu;

// A spreadsheet takes a cell that starts with an apostrophe for text, and not for a formula.
const cellOf = (text) =>
  `"${(text ?? "").replace(CONTROLS, "�").replace(FORMULA_START, "$1'").replaceAll('"', '""')}"`;

function detailsOf(event) {
  const details = [
    event.high !== null && (event.high ? "high" : "low"),
    event.active !== null && (event.active ? "active" : "released"),
    ...Object.entries(event.incomplete ?? {}).map(([name, why]) => `${name} was not counted: ${why}`),
    event.reason,
  ];
  return details.filter(Boolean).join(". ");
}

function rowsOf(event, onlyUid) {
  const row = (label, uid, contents) => {
    const { id: item, title } = contents?.item ?? {};
    return { ...event, event: label, uid, item, title, details: detailsOf(event) };
  };
  if (!event.zone) return [row(event.type, event.uid, event.contents)];
  const rows = [
    ...event.taken.map((uid) => row("taken", uid, contentsOf(uid))),
    ...event.added.map((uid) => row(event.initial ? "in_stock" : "added", uid, contentsOf(uid))),
  ];
  return rows.length ? rows.filter(({ uid }) => !onlyUid || uid === onlyUid) : [row("no_change")];
}

// Saves the events that pass a filter, oldest first. Resolves to a note for the user.
export async function exportHistory(filter) {
  const events = [];
  let next = null;
  try {
    do {
      const query = { ...filter, order: "desc", limit: PAGE_SIZE, ...(next && { after: next }) };
      const page = await get(`history?${new URLSearchParams(query)}`, PAGE_SECONDS);
      events.push(...page.events);
      next = page.next;
    } while (next && events.length < MAX_EVENTS);
  } catch (error) {
    return `The history could not be exported: ${error.message}`;
  }
  const counted = new Set(events.flatMap(countedUids));
  await lookUpContents(filter.uid ? [filter.uid] : [...counted].slice(0, MAX_LOOK_UPS));
  const rows = events.reverse().flatMap((event) => rowsOf(event, filter.uid));
  const lines = [COLUMNS, ...rows.map((row) => COLUMNS.map((name) => row[name]))];
  // Without the byte order mark, Excel would not read the file as UTF-8.
  const text = ["\ufeff", ...lines.map((cells) => `${cells.map(cellOf).join(",")}\r\n`)];
  const link = document.createElement("a");
  link.href = URL.createObjectURL(new Blob(text, { type: "text/csv" }));
  link.download = `${["history", ...Object.values(filter)].join("-")}.csv`;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), PAGE_SECONDS * 1000);
  return next ? `Only the latest ${MAX_EVENTS.toLocaleString()} events were exported.` : "";
}
