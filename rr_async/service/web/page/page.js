// The overview: search results, readers and recent events.

import { drawDetails, followAddress, offerToDetails } from "./details.js";
import { follow, pause, reconnect, token } from "./link.js";
import {
  $, aboutReader, blindSpots, counted, departure, fill, gist, inputText, list, listEvents, listTags,
  noteOn, open, when,
} from "./parts.js";
import { apply, arrivals, recent, refresh, Search, site } from "./site.js";

const FEED_LENGTH = 50;
const MOST_MATCHES = 30;
// Up to this many readers each show their latest tags. More show only their counts.
const MOST_ROOMY = 6;
const TAGS_ON_A_CARD = 8;
const REFRESH_MS = 2000;
const REDRAW_MS = 100;
const TYPING_MS = 300;
const LINKS = { connecting: "Connecting", live: "Live", lost: "Lost", locked: "Locked" };

let search = new Search("");
let redraw = null;

function setLink(state) {
  document.body.dataset.link = state;
  $("link").textContent = LINKS[state];
}

function drawSummary() {
  const online = [...site.readers.values()].filter((reader) => reader.online).length;
  const tags = new Set(arrivals().map(({ uid }) => uid)).size;
  const summary = `${online} of ${counted(site.readers.size, "reader")} online`;
  fill(document, { "#summary": `${summary} · ${counted(tags, "tag")}` });
}

function drawMatch(row, tag) {
  const isStale = !tag.isGone && site.readers.get(tag.reader).stale;
  const since = isStale ? "last known" : `since ${when(tag.time)}`;
  const [where, time] = tag.isGone ? departure(tag) : [tag.reader, since];
  const start = tag.uid.indexOf(search.digits);
  const [from, to] = start < 0 ? [0, 0] : [start, start + search.digits.length];
  row.dataset.state = tag.isGone ? "gone" : isStale ? "stale" : "present";
  fill(row, {
    "code > :first-child": tag.uid.slice(0, from),
    mark: tag.uid.slice(from, to),
    "code > :last-child": tag.uid.slice(to),
    ".text": gist(tag.contents, search.isIn),
    ".where": where,
    ".when": time,
  });
  row.onclick = () => open({ tag: tag.uid });
}

function drawMatches(readerCount) {
  const tags = search.text ? search.tags() : [];
  $("results").hidden = !search.text || (!tags.length && readerCount > 0);
  const keyOf = ({ uid, reader }) => `${uid} ${reader}`;
  list($("matches"), "match", tags.slice(0, MOST_MATCHES), keyOf, drawMatch);
  let note = site.hasJournal
    ? "A tag that left long ago is found by a part of its UID, or by its whole item id."
    : "This gateway has no journal, so it soon forgets a tag that has left.";
  let found = search.isDone ? "Nothing found" : "Searching…";
  if (tags.length) found = counted(tags.length, "tag");
  if (tags.length > MOST_MATCHES) {
    [found, note] = [`More than ${MOST_MATCHES} tags`, "Type more of it to see the others."];
  }
  if (search.problem) note = `The history could not be searched: ${search.problem}`;
  fill(document, { "#found": found, "#search-note": `${note} ${blindSpots()}` });
}

function drawReader(card, reader, isRoomy) {
  const shown = isRoomy ? [...reader.tags.values()].slice(-TAGS_ON_A_CARD) : [];
  const count = reader.tags.size;
  card.dataset.up = reader.online;
  card.dataset.input = inputText(reader.input);
  card.title = isRoomy ? "" : reader.name;
  fill(card, {
    "h3 button": reader.name,
    ".input": reader.input === null ? "" : `Input ${inputText(reader.input)}`,
    // A reader that cannot see does not know that it has no tags.
    ".count": reader.stale && !count ? "?" : isRoomy ? counted(count, "tag") : `${count}`,
    ".about": aboutReader(reader),
    ".reason": reader.reason ?? "",
    ".more": isRoomy && count > shown.length ? `All ${count} tags` : "",
  });
  listTags(card.querySelector(".tags"), shown);
  card.onclick = ({ target }) => target.closest(".tags li") || open({ reader: reader.name });
}

// Offline readers come first, then the buses that are down, and then the others with their readers.
function drawReaders(readers) {
  const offline = readers.filter((reader) => !reader.online);
  const groups = [
    { key: "offline", name: "Offline", readers: offline },
    ...[...site.buses].sort((one, other) => one.connected - other.connected).map((bus) => ({
      ...bus,
      key: `bus ${bus.name}`,
      readers: readers.filter((reader) => reader.online && reader.bus === bus.name),
    })),
  ].filter((group) => group.readers.length || (group.connected === false && !search.text));
  const isRoomy = readers.length <= MOST_ROOMY;
  $("groups").classList.toggle("compact", !isRoomy);
  list($("groups"), "group", groups, ({ key }) => key, (section, group) => {
    const state = group.connected ? "Connected" : "Down";
    section.dataset.up = Boolean(group.connected);
    fill(section, {
      h2: group.name,
      code: group.url ?? "",
      ".pill": group.url ? state : counted(offline.length, "reader"),
    });
    list(section.lastElementChild, "reader", group.readers, ({ name }) => name, (card, reader) =>
      drawReader(card, reader, isRoomy),
    );
  });
}

function draw() {
  const readers = search.readers();
  drawSummary();
  drawMatches(readers.length);
  drawReaders(readers);
  listEvents($("events"), recent.events.slice(0, FEED_LENGTH));
  fill(document, { "#events-note": noteOn(recent) });
  drawDetails();
}

// A large site's state comes as thousands of events, which get one drawing.
function drawSoon() {
  redraw ??= setTimeout(() => {
    redraw = null;
    draw();
  }, REDRAW_MS);
}

async function lookUp() {
  const typed = (search = new Search($("query").value));
  draw();
  await pause(TYPING_MS);
  if (typed !== search || !typed.text) return;
  await typed.lookFurtherBack(MOST_MATCHES + 1);
  draw();
}

async function connect() {
  setLink("connecting");
  await follow({
    onOpen: async () => {
      await refresh();
      // After a break, the stream itself gives what was missed.
      if (!recent.isLoaded) await recent.loadMore();
      if (!$("details").open) followAddress();
      setLink("live");
      lookUp();
    },
    onEvent: (event) => {
      apply(event);
      offerToDetails(event);
      drawSoon();
    },
    onLost: () => setLink("lost"),
  });
  $("refused").hidden = !token.get();
  token.clear();
  $("details").close();
  setLink("locked");
  $("token").focus();
}

$("query").oninput = () => {
  lookUp();
  scrollTo(0, 0);
};
$("search").onsubmit = (submit) => {
  submit.preventDefault();
  const uids = new Set(search.text ? search.tags().map(({ uid }) => uid) : []);
  if (uids.size === 1) open({ tag: [...uids][0] });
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
  // A failure here shows a dead link sooner than the stream's silence would.
  if (document.body.dataset.link === "live") await refresh().then(drawSoon, reconnect);
}
