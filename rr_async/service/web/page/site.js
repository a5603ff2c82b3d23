// What the page knows of the site, and how it is searched. Nothing here touches the document.

import { get } from "./link.js";

const MOST_EVENTS = 2000;
// Nearly all tags would match these.
const UNSEARCHED = new Set(["Record", "part", "parts", "usage", "format"]);
const UID_DIGITS = [8, 14, 16, 20];

// Readers are by name, as /api/readers gives them, but each one's `tags` maps a UID to its arrival.
export const site = { buses: [], readers: new Map(), hasJournal: true };

// Events that pass a filter, newest first: pages from the gateway, and then what comes live.
export class History {
  events = [];
  next = null;
  isLoaded = false;
  problem = "";

  constructor(filter, pageSize) {
    this.filter = filter;
    this.pageSize = pageSize;
  }

  async loadMore() {
    const asked = { ...this.filter, order: "desc", limit: this.pageSize };
    if (this.next) asked.after = this.next;
    try {
      const page = await get(`history?${new URLSearchParams(asked)}`);
      const ids = new Set(page.events.map((event) => event.id));
      this.events = [...this.events.filter((event) => !ids.has(event.id)), ...page.events];
      Object.assign(this, { next: page.next, isLoaded: true, problem: "" });
      site.hasJournal = page.journal;
    } catch (error) {
      this.problem = error.message;
    }
  }

  offer(event) {
    const passes = Object.entries(this.filter).every(([key, value]) => event[key] === value);
    // A replayed event has a new id, and is in the history under its old one.
    if (!passes || event.initial || this.events.some(({ id }) => id === event.id)) return;
    this.events.unshift(event);
    if (this.events.splice(MOST_EVENTS).length) this.next = this.events.at(-1).id;
  }
}

export const recent = new History({}, 500);

export async function refresh() {
  const [buses, readers] = await Promise.all([get("buses"), get("readers")]);
  const tagsOf = (name) => site.readers.get(name)?.tags ?? new Map();
  site.buses = buses;
  site.readers = new Map(readers.map((each) => [each.name, { ...each, tags: tagsOf(each.name) }]));
}

export function apply(event) {
  recent.offer(event);
  if (event.type === "events_lost") for (const { tags } of site.readers.values()) tags.clear();
  const reader = site.readers.get(event.reader);
  if (!reader) return;
  if (event.type === "tag_arrived") reader.tags.set(event.uid, event);
  if (event.type === "tag_left") reader.tags.delete(event.uid);
  if (event.type === "input_changed") reader.input = event.high;
  if (event.type === "reader_online") Object.assign(reader, { online: true, reason: null });
  if (event.type === "reader_offline") {
    Object.assign(reader, { online: false, stale: true, reason: event.reason });
  }
}

export const arrivals = () => [...site.readers.values()].flatMap(({ tags }) => [...tags.values()]);

// A tag's contents as [label, text] pairs, the most telling first.
export function fieldsOf(contents) {
  const fields = (contents?.ndef ?? []).map((record) => {
    if (record.kind === "uri") return ["URI", record.uri];
    if (record.kind === "text") return ["Text", record.text];
    return ["Record", `${record.payload.length / 2} bytes of another type`];
  });
  for (const [key, value] of Object.entries(contents?.item ?? {})) {
    if (typeof value !== "object") fields.push([key === "id" ? "Item" : key, String(value)]);
  }
  return fields;
}

const folded = (text) => text.normalize("NFKC").toLowerCase();

export class Search {
  // Events from further back than `recent`.
  #older = [];
  problem = "";

  constructor(typed) {
    this.typed = typed.trim();
    this.text = folded(this.typed);
    this.digits = this.text.replace(/^0x|[\s:-]/g, "").toUpperCase();
  }

  isIn = (text) => folded(text).includes(this.text);

  readers() {
    return [...site.readers.values()].filter(({ name }) => this.isIn(name));
  }

  // The arrival of each matching tag that is present, and then the departure of each that is gone.
  tags() {
    const present = arrivals();
    const here = new Set(present.map((event) => event.uid));
    const gone = new Map();
    for (const event of [...recent.events, ...this.#older]) {
      if (!event.uid || here.has(event.uid)) continue;
      if (event.type === "tag_left" && !gone.has(event.uid)) gone.set(event.uid, { ...event });
      if (gone.has(event.uid)) gone.get(event.uid).contents ??= event.contents;
    }
    return [...present, ...gone.values()].filter(
      ({ uid, contents }) =>
        (this.digits && uid.includes(this.digits)) ||
        fieldsOf(contents).some(([label, text]) => !UNSEARCHED.has(label) && this.isIn(text)),
    );
  }

  // The journal is indexed by whole UIDs and item ids only.
  async lookFurtherBack() {
    const latest = async (filter) => {
      const history = new History(filter, 10);
      await history.loadMore();
      this.problem ||= history.problem;
      return history.events;
    };
    const ofItem = await latest({ item: this.typed });
    const uids = new Set(ofItem.map((event) => event.uid));
    const isUid = /^[0-9A-F]+$/.test(this.digits) && UID_DIGITS.includes(this.digits.length);
    if (isUid) uids.add(this.digits);
    this.#older = (await Promise.all([...uids].map((uid) => latest({ uid })))).flat();
  }
}
