// Shared parts of the page. Names and tag contents come from outside, so they only go into textContent.

import { contentsOf, headlineOf, lookUpContents } from "./labels.js";
import { fieldsOf, findMoves, recent, requestDraw, site } from "./site.js";

const MODELS = { rr9001: "RR9001", lite: "RR9001 Lite", rr3036: "RR3036" };
const EVENT_LABELS = {
  tag_arrived: "Arrived",
  tag_left: "Left",
  tag_written: "Written",
  reader_online: "Online",
  reader_offline: "Offline",
  input_changed: "Input",
  relay_changed: "Relay",
  events_lost: "Gap",
};
const TIME = { hour: "2-digit", minute: "2-digit", second: "2-digit", hourCycle: "h23" };
const TODAY = new Intl.DateTimeFormat([], TIME);
const EARLIER = new Intl.DateTimeFormat([], { ...TIME, day: "numeric", month: "short" });
const OTHER_YEAR = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short" });
const HIGHLIGHT_MS = 5000;
const TAGS_IN_A_ROW = 5;

export const $ = (id) => document.getElementById(id);
export const pluralize = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
export const openDetails = (subject) => (location.hash = new URLSearchParams(subject));

export function formatTime(time) {
  const [date, now] = [new Date(time), new Date()];
  if (date.getFullYear() !== now.getFullYear()) return OTHER_YEAR.format(date);
  return (date.toDateString() === now.toDateString() ? TODAY : EARLIER).format(date);
}

// A bidirectional control character could make one address, name or time read as another.
const CONTROLS = /(?![\t\n\r])[\p{Cc}\p{Bidi_Control}]/gu;

export function setTexts(element, texts) {
  for (const [selector, given] of Object.entries(texts)) {
    const [target, text] = [element.querySelector(selector), given.replace(CONTROLS, "�")];
    if (target.textContent !== text) target.textContent = text;
  }
}

// Renders a child of `parent` for each item. They change in place, so that no click or focus is lost.
export function renderList(parent, template, items, keyOf, update) {
  const wanted = new Map(items.map((item) => [keyOf(item), item]));
  const kept = new Map([...parent.children].map((child) => [child.dataset.key, child]));
  for (const [key, child] of kept) if (!wanted.has(key)) child.remove();
  let next = parent.firstElementChild;
  for (const [key, item] of wanted) {
    const child = kept.get(key) ?? $(`${template}-template`).content.firstElementChild.cloneNode(true);
    child.dataset.key = key;
    update(child, item);
    if (child === next) next = next.nextElementSibling;
    else parent.insertBefore(child, next);
  }
}

// One line of a tag's contents beside its headline: the first field that is `wanted`, or else the first.
function summarize(contents, wanted = () => false) {
  const headline = headlineOf(contents);
  const isWorthShowing = ([label, text]) => text !== headline && (!headline || label === "Item" || wanted(text));
  const fields = fieldsOf(contents).filter(isWorthShowing);
  const [label, text] = fields.find(([, each]) => wanted(each)) ?? fields[0] ?? ["Text", ""];
  return (["URI", "Text"].includes(label) ? text : `${label} ${text}`).slice(0, 200);
}

// A `uid` of null leaves the row's own.
export function setTagTexts(row, uid, contents, wanted) {
  setTexts(row, { ".headline": headlineOf(contents), ".text": summarize(contents, wanted) });
  if (uid !== null) setTexts(row, { code: uid });
}

// Where and when a tag left, from its last event. That event is an arrival if the
// departure fell into a gap. With a reason, its time is only when the change was noticed.
export const describeDeparture = ({ type, reader, time, reason }) => [
  `left ${reader}`,
  `${type === "tag_arrived" ? "after" : reason ? "by" : "at"} ${formatTime(time)}`,
];

export function staleWarning() {
  const count = [...site.readers.values()].filter(({ stale }) => stale).length;
  return count ? `${pluralize(count, "reader")} offline or starting.` : "";
}

export const describeReader = (reader) =>
  `Address ${reader.address} · ${MODELS[reader.model] ?? "model unknown"}`;

const percent = (share) => `${Number((share * 100).toFixed(1))}%`;

// Each kind of loss at a reader, the share from which its card warns of it, and after how many exchanges.
const LOSSES = [
  ["failed_exchange_share", "of exchanges fail", 0.025, 0],
  ["missed_check_share", "of checks are missed", 0.15, 500],
];

export const describeLosses = (reader, { onlyHigh = false } = {}) =>
  LOSSES.filter(([key, , high, after]) => !onlyHigh || (reader[key] >= high && reader.exchanges >= after))
    .map(([key, words]) => `${percent(reader[key])} ${words}`);

export const inputText = (high) => (high === null ? "" : high ? "high" : "low");

export function renderTags(parent, tags) {
  renderList(parent, "tag", tags, ({ uid }) => uid, (row, tag) => {
    setTagTexts(row, tag.uid, tag.contents);
    setTexts(row, { time: formatTime(tag.time) });
    row.classList.toggle("new", !tag.initial && Date.now() - new Date(tag.time) < HIGHLIGHT_MS);
    row.classList.toggle("stale", site.readers.get(tag.reader).stale);
    row.onclick = () => openDetails({ tag: tag.uid });
  });
}

function listTags(uids) {
  const shown = uids.slice(0, TAGS_IN_A_ROW);
  lookUpContents(shown).then((wasNews) => wasNews && requestDraw());
  const names = shown.map((uid) => headlineOf(contentsOf(uid)) || uid).join(", ");
  return uids.length > shown.length ? `${names} and ${uids.length - shown.length} more` : names;
}

// The label of a zone's count, and what it found. In one tag's history, only that tag matters.
function describeCount({ initial, taken, added }, uid) {
  if (uid) return [taken.includes(uid) ? "Taken" : initial ? "In stock" : "Added", ""];
  if (initial) return ["Count", `${pluralize(added.length, "tag")} in stock`];
  const changes = [taken.length && `Taken: ${listTags(taken)}`, added.length && `Added: ${listTags(added)}`];
  return ["Count", changes.filter(Boolean).join(" · ") || "No change"];
}

function notesOf(event) {
  const level = {
    input_changed: `The input is ${inputText(event.high)}`,
    relay_changed: `The relay is ${event.active ? "active" : "released"}`,
  }[event.type];
  const notes = [
    event.opened && `Opened ${formatTime(event.opened)}`,
    ...Object.keys(event.incomplete ?? {}).map((name) => `${name} was not counted`),
    event.reason ?? level,
  ];
  return notes.filter(Boolean).join(" · ");
}

// What the list is filtered by is not repeated in each row.
export function renderEvents(parent, events, filter = {}) {
  const moves = findMoves(recent.events, events);
  renderList(parent, "event", events, ({ id }) => id, (row, event) => {
    const movedTo = moves.get(event.id);
    let [label, place] = [EVENT_LABELS[event.type] ?? event.type, event.reader ?? event.zone];
    if (event.initial && event.type === "tag_arrived") label = "Found";
    if (movedTo) [label, place] = ["Moved", `${place} → ${movedTo}`];
    let subject = event.uid && !filter.uid ? { tag: event.uid } : { reader: event.reader };
    if (event.zone) {
      const [countLabel, found] = describeCount(event, filter.uid);
      [label, subject] = [countLabel, { zone: event.zone }];
      setTexts(row, { ".headline": found });
    } else {
      setTagTexts(row, filter.uid ? "" : (event.uid ?? ""), event.contents);
    }
    row.dataset.type = event.type;
    setTexts(row, {
      b: label,
      ".reader-name": place ?? "Events were missed",
      time: formatTime(event.time),
      ".event-reason": notesOf(event),
    });
    row.firstElementChild.disabled = !place;
    row.firstElementChild.onclick = () => openDetails(subject);
  });
}

export function historyNote(history) {
  if (history.problem) return `The history could not be loaded: ${history.problem}`;
  if (!history.isLoaded) return "Loading…";
  if (!site.hasJournal) return "This gateway has no journal, so it keeps only its latest events.";
  return history.events.length ? "" : "No events are kept.";
}
