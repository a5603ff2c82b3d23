// The overview: search results, zones, readers and recent events.

import { drawDetails, showDetailsFromUrl, addEventToDetails } from "./details.js";
import { follow, pause, reconnect, token } from "./connection.js";
import { exportHistory } from "./export.js";
import {
  $, describeDeparture, describeLosses, describeReader, formatTime, historyNote, inputText, openDetails,
  pluralize, renderEvents, renderList, renderTags, setTagTexts, setTexts, staleWarning,
} from "./widgets.js";
import { applyEvent, arrivals, changes, recent, refresh, Search, site } from "./site.js";
import { drawZone } from "./zones.js";

const FEED_LENGTH = 50;
const MAX_MATCHES = 30;
// Up to this many readers, or zones, each show their latest tags. More show only their counts.
const MAX_DETAILED_READERS = 6;
const TAGS_ON_A_CARD = 8;
const REFRESH_MS = 2000;
const REDRAW_MS = 100;
const TYPING_MS = 300;
const CONNECTION_LABELS = { connecting: "Connecting", live: "Live", lost: "Lost", locked: "Locked" };

let search = new Search("");
let redraw = null;
let exportNote = "";

function setConnectionState(state) {
  document.body.dataset.connection = state;
  $("connection").textContent = CONNECTION_LABELS[state];
}

function drawSummary() {
  const online = [...site.readers.values()].filter((reader) => reader.online).length;
  const tags = new Set(arrivals().map(({ uid }) => uid)).size;
  const summary = `${online} of ${pluralize(site.readers.size, "reader")} online`;
  setTexts(document, { "#summary": `${summary} · ${pluralize(tags, "tag")}` });
}

function drawMatch(row, tag) {
  const isStale = !tag.isGone && site.readers.get(tag.reader).stale;
  const since = isStale ? "last known" : `since ${formatTime(tag.time)}`;
  const [where, time] = tag.isGone ? describeDeparture(tag) : [tag.reader, since];
  const start = tag.uid.indexOf(search.digits);
  const [from, to] = start < 0 ? [0, 0] : [start, start + search.digits.length];
  row.dataset.state = tag.isGone ? "gone" : isStale ? "stale" : "present";
  setTexts(row, {
    "code > :first-child": tag.uid.slice(0, from),
    mark: tag.uid.slice(from, to),
    "code > :last-child": tag.uid.slice(to),
    ".where": where,
    ".when": time,
  });
  setTagTexts(row, null, tag.contents, search.matches);
  row.onclick = () => openDetails({ tag: tag.uid });
}

function drawMatches(otherMatches) {
  const tags = search.text ? search.tags() : [];
  $("results").hidden = !search.text || (!tags.length && otherMatches > 0);
  const keyOf = ({ uid, reader }) => `${uid} ${reader}`;
  renderList($("matches"), "match", tags.slice(0, MAX_MATCHES), keyOf, drawMatch);
  let note = site.hasJournal
    ? "A tag that left long ago is found by a part of its UID, or by its whole item id."
    : "This gateway has no journal, so it soon forgets a tag that has left.";
  let found = search.isDone ? "Nothing found" : "Searching…";
  if (tags.length) found = pluralize(tags.length, "tag");
  if (tags.length > MAX_MATCHES) {
    [found, note] = [`More than ${MAX_MATCHES} tags`, "Type more of it to see the others."];
  }
  if (search.problem) note = `The history could not be searched: ${search.problem}`;
  setTexts(document, { "#found": found, "#search-note": `${note} ${staleWarning()}` });
}

function drawReader(card, reader, isDetailed) {
  const shown = isDetailed ? [...reader.tags.values()].slice(-TAGS_ON_A_CARD) : [];
  const count = reader.tags.size;
  card.dataset.up = reader.online;
  card.dataset.input = inputText(reader.input);
  card.title = isDetailed ? "" : reader.name;
  setTexts(card, {
    "h3 button": reader.name,
    ".input": reader.input === null ? "" : `Input ${inputText(reader.input)}`,
    // For a stale reader, zero tags would be a guess.
    ".count": reader.stale && !count ? "?" : isDetailed ? pluralize(count, "tag") : `${count}`,
    ".about": describeReader(reader),
    ".reason": reader.reason ?? describeLosses(reader, { onlyHigh: true }).join(" · "),
    ".more": isDetailed && count > shown.length ? `All ${count} tags` : "",
  });
  renderTags(card.querySelector(".tags"), shown);
  card.onclick = ({ target }) => target.closest(".tags li") || openDetails({ reader: reader.name });
}

// Offline readers come first, then the buses that are down, and then the others with their readers.
function drawReaders(readers) {
  const offline = readers.filter((reader) => !reader.online);
  const groups = [
    { key: "offline", name: "Offline", readers: offline },
    ...[...site.buses].sort((one, other) => !one.refusal - !other.refusal).map((bus) => ({
      ...bus,
      key: `bus ${bus.name}`,
      readers: readers.filter((reader) => reader.online && reader.bus === bus.name),
    })),
  ].filter((group) => group.readers.length || (group.refusal && !search.text));
  const isDetailed = readers.length <= MAX_DETAILED_READERS;
  $("groups").classList.toggle("compact", !isDetailed);
  renderList($("groups"), "group", groups, ({ key }) => key, (section, group) => {
    const state = group.connected ? (group.refusal ? "Refused" : "Connected") : "Down";
    section.dataset.up = Boolean(group.connected && !group.refusal);
    setTexts(section, {
      h2: group.name,
      code: group.url ?? "",
      ".pill": group.url ? state : pluralize(offline.length, "reader"),
    });
    renderList(section.lastElementChild, "reader", group.readers, ({ name }) => name, (card, reader) =>
      drawReader(card, reader, isDetailed),
    );
  });
}

function draw() {
  const [readers, zones] = [search.readers(), search.zones()];
  drawSummary();
  drawMatches(readers.length + zones.length);
  const limit = zones.length <= MAX_DETAILED_READERS ? TAGS_ON_A_CARD : 0;
  renderList($("zones"), "zone", zones, ({ name }) => name, (card, zone) => drawZone(card, zone, limit));
  drawReaders(readers);
  renderEvents($("events"), recent.events.slice(0, FEED_LENGTH));
  setTexts(document, { "#events-note": exportNote || historyNote(recent) });
  drawDetails();
}

// A large site's state comes as thousands of events, so they are drawn together.
function drawSoon() {
  redraw ??= setTimeout(() => {
    redraw = null;
    draw();
  }, REDRAW_MS);
}

async function runSearch() {
  const typed = (search = new Search($("query").value));
  draw();
  await pause(TYPING_MS);
  if (typed !== search || !typed.text) return;
  await typed.searchHistory(MAX_MATCHES + 1);
  draw();
}

async function connect() {
  setConnectionState("connecting");
  await follow({
    onOpen: async () => {
      await refresh();
      // After a break, the stream itself sends what was missed.
      if (!recent.isLoaded) await recent.loadMore();
      if (!$("details").open) showDetailsFromUrl();
      setConnectionState("live");
      runSearch();
    },
    onEvent: (event) => {
      applyEvent(event);
      addEventToDetails(event);
      drawSoon();
    },
    onLost: () => setConnectionState("lost"),
  });
  $("refused").hidden = !token.get();
  token.clear();
  $("details").close();
  setConnectionState("locked");
  $("token").focus();
}

changes.addEventListener("change", drawSoon);
$("export-all").onclick = async ({ target }) => {
  target.disabled = true;
  exportNote = await exportHistory({});
  target.disabled = false;
  draw();
};
$("query").oninput = () => {
  runSearch();
  scrollTo(0, 0);
};
$("search").onsubmit = (submit) => {
  submit.preventDefault();
  const uids = new Set(search.text ? search.tags().map(({ uid }) => uid) : []);
  if (uids.size === 1) openDetails({ tag: [...uids][0] });
};
$("login").onsubmit = (submit) => {
  submit.preventDefault();
  const text = $("token").value.trim();
  $("token").value = "";
  // Other characters cannot go into a header, and no token has them.
  const isPossible = /^[!-~]+$/.test(text);
  $("refused").hidden = isPossible;
  if (!isPossible) return;
  token.set(text);
  connect();
};

connect();
for (;;) {
  await pause(REFRESH_MS);
  // A failure here shows a lost connection sooner than the stream's silence would.
  if (document.body.dataset.connection === "live") await refresh().then(drawSoon, reconnect);
}
