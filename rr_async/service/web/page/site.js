// What the page knows of the site, and how it is searched. Nothing here touches the document.

import { get } from "./connection.js";
import { contentsOf, rememberContents } from "./labels.js";

const MAX_EVENTS = 2000;
// Nearly all tags would match these.
const IGNORED_LABELS = new Set(["Record", "part", "parts", "usage", "format"]);
const SEARCH_SECONDS = 30;

// Readers are by name, as /api/readers returns them, but each one's `tags` maps a UID to its arrival.
export const site = { buses: [], readers: new Map(), zones: [], hasJournal: true };

// The page draws itself again at each "change" here.
export const changes = new EventTarget();
export const requestDraw = () => changes.dispatchEvent(new Event("change"));

// The tags that a zone's count took or added.
export const countedUids = ({ zone, taken, added }) => (zone ? [...taken, ...added] : []);

// A replayed event has a longer id, and is in the history under its own.
const isReplayed = (event) => event.initial && event.id.split("-").length > 2;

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
    const query = { ...this.filter, order: "desc", limit: this.pageSize };
    if (this.next) query.after = this.next;
    try {
      const page = await get(`history?${new URLSearchParams(query)}`);
      const ids = new Set(page.events.map((event) => event.id));
      this.events = [...this.events.filter((event) => !ids.has(event.id)), ...page.events];
      Object.assign(this, { next: page.next, isLoaded: true, problem: "" });
      site.hasJournal = page.journal;
    } catch (error) {
      this.problem = error.message;
    }
  }

  addLive(event) {
    const passes = Object.entries(this.filter).every(
      ([key, value]) => event[key] === value || (key === "uid" && countedUids(event).includes(value)),
    );
    if (!passes || isReplayed(event) || this.events.some(({ id }) => id === event.id)) return;
    this.events.unshift(event);
    if (this.events.splice(MAX_EVENTS).length) this.next = this.events.at(-1).id;
  }
}

export const recent = new History({}, 500);

let zoneRequests = 0;

// The gateway works out what is out. After a failure the last answer stays, until the next refresh.
export async function refreshZones() {
  const number = ++zoneRequests;
  const zones = await get("zones").catch(() => site.zones);
  if (number === zoneRequests) site.zones = zones;
  requestDraw();
}

export async function refresh() {
  const [buses, readers] = await Promise.all([get("buses"), get("readers"), refreshZones()]);
  const tagsOf = (name) => site.readers.get(name)?.tags ?? new Map();
  site.buses = buses;
  site.readers = new Map(readers.map((each) => [each.name, { ...each, tags: tagsOf(each.name) }]));
}

export function applyEvent(event) {
  recent.addLive(event);
  if (event.type === "events_lost") for (const { tags } of site.readers.values()) tags.clear();
  // A reader that reads no contents, or fails to, does not outdate those that are known.
  const isNews = event.type === "tag_written" || (event.contents && !event.contents.error);
  if (event.uid && (isNews || !contentsOf(event.uid))) rememberContents(event.uid, event.contents);
  const isDoor = event.type === "input_changed" && site.zones.some(({ door }) => door === event.reader);
  if ((event.zone || isDoor) && !isReplayed(event)) refreshZones();
  const reader = site.readers.get(event.reader);
  if (!reader) return;
  if (event.type === "tag_arrived") reader.tags.set(event.uid, event);
  if (event.type === "tag_left") reader.tags.delete(event.uid);
  if (event.type === "tag_written" && reader.tags.has(event.uid)) {
    reader.tags.set(event.uid, { ...reader.tags.get(event.uid), contents: event.contents });
  }
  // A replay may be of an earlier run, while /api/readers tells how the reader is now.
  if (isReplayed(event)) return;
  if (event.type === "input_changed") reader.input = event.high;
  if (event.type === "reader_online") Object.assign(reader, { online: true, reason: null });
  if (event.type === "reader_offline") {
    Object.assign(reader, { online: false, stale: true, reason: event.reason });
  }
}

export const isMove = ({ type }) => type === "tag_arrived" || type === "tag_left";

export const arrivals = () => [...site.readers.values()].flatMap(({ tags }) => [...tags.values()]);

// A tag that is moved often arrives at its new reader before its departure from the old one is sure.
// For each such departure in these lists of events, newest first, this maps its id to the new reader.
export function findMoves(...lists) {
  const present = new Map(arrivals().map((arrival) => [arrival.uid, arrival]));
  const moves = new Map();
  for (const events of lists) {
    const places = new Map();
    for (const { id, type, uid, reader, time } of events.filter(isMove).reverse()) {
      const others = (places.get(uid) ?? []).filter((other) => other !== reader);
      places.set(uid, type === "tag_arrived" ? [...others, reader] : others);
      if (type !== "tag_left") continue;
      const now = present.get(uid);
      const to = others.at(-1) ?? (now && now.reader !== reader && now.time <= time ? now.reader : null);
      if (to !== null) moves.set(id, to);
    }
  }
  return moves;
}

// A tag's contents as [label, text] pairs, the most informative first.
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

const normalize = (text) => text.normalize("NFKC").toLowerCase();
export const digitsOf = (text) => normalize(text).replace(/0x|[\s:,-]/g, "").toUpperCase();

export class Search {
  // Events from further back than `recent`.
  #older = [];
  isDone = false;
  problem = "";

  constructor(typed) {
    this.typed = typed.trim();
    this.text = normalize(this.typed);
    this.digits = digitsOf(typed);
  }

  matches = (text) => normalize(text).includes(this.text);

  zones() {
    return site.zones.filter(({ name }) => this.matches(name));
  }

  readers() {
    return [...site.readers.values()].filter(({ name }) => this.matches(name));
  }

  // The arrival of each matching tag that is present, and then the last event of each that is gone.
  tags() {
    const present = arrivals();
    const here = new Set(present.map((event) => event.uid));
    const gone = new Map();
    for (const event of [...recent.events, ...this.#older]) {
      if (!isMove(event) || here.has(event.uid)) continue;
      if (!gone.has(event.uid)) gone.set(event.uid, { ...event, isGone: true });
      gone.get(event.uid).contents ??= event.contents;
    }
    return [...present, ...gone.values()].filter(
      ({ uid, contents }) =>
        (this.digits && uid.includes(this.digits)) ||
        fieldsOf(contents).some(([label, text]) => !IGNORED_LABELS.has(label) && this.matches(text)),
    );
  }

  // Asks the history for tags with this item id or these digits, until `enough` are known.
  async searchHistory(enough) {
    const latest = async (filter) =>
      (await get(`history?${new URLSearchParams({ ...filter, order: "desc", limit: 10 })}`)).events;
    const known = new Set(this.tags().map(({ uid }) => uid));
    try {
      if (known.size >= enough) return;
      const uids = new Set((await latest({ item: this.typed })).map(({ uid }) => uid));
      if (/^[0-9A-F]{1,20}$/.test(this.digits)) {
        for (const uid of await get(`uids?part=${this.digits}`, SEARCH_SECONDS)) uids.add(uid);
      }
      const missing = [...uids].filter((uid) => !known.has(uid)).slice(0, enough - known.size);
      this.#older = (await Promise.all(missing.map((uid) => latest({ uid })))).flat();
    } catch (error) {
      this.problem = error.message;
    } finally {
      this.isDone = true;
    }
  }
}
