// Names and tag contents come from outside, so they only ever go into textContent.

import { follow, get, pause, reconnect, token } from "./link.js";

const FEED_LENGTH = 100;
const REFRESH_MS = 2000;
const MODELS = { rr9001: "RR9001", lite: "RR9001 Lite", rr3036: "RR3036" };
const LINKS = { connecting: "Connecting", live: "Live", lost: "Lost", locked: "Locked" };
const EVENTS = {
  tag_arrived: "Arrived",
  tag_left: "Left",
  reader_online: "Online",
  reader_offline: "Offline",
  events_lost: "Gap",
};

const $ = (id) => document.getElementById(id);
const clone = (name) => $(`${name}-template`).content.firstElementChild.cloneNode(true);
const clock = (time) => new Date(time).toLocaleTimeString([], { hourCycle: "h23" });
const counted = (count, noun) => `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;

// Elements by name. They are changed in place, so that no click or focus is lost to a redraw.
const buses = new Map();
const readers = new Map();
let layout = null;

function fill(element, texts) {
  for (const [selector, text] of Object.entries(texts)) {
    const target = element.querySelector(selector);
    if (target.textContent !== text) target.textContent = text;
  }
}

function setLink(state) {
  document.body.dataset.link = state;
  $("link").textContent = LINKS[state];
}

function readerCard(name) {
  if (!readers.has(name)) readers.set(name, { card: clone("reader"), tags: new Map() });
  return readers.get(name);
}

function showHealth(name, online, reason) {
  const { card } = readerCard(name);
  card.dataset.up = online;
  fill(card, { ".pill": online ? "Online" : "Offline", ".reason": reason ?? "" });
}

function showSummary() {
  const shown = [...readers.values()].filter(({ card }) => card.isConnected);
  const online = shown.filter(({ card }) => card.dataset.up === "true").length;
  const tags = shown.reduce((sum, reader) => sum + reader.tags.size, 0);
  $("summary").textContent =
    `${online} of ${counted(shown.length, "reader")} online · ${counted(tags, "tag")}`;
}

function arrange(busList, readerList) {
  const wanted = JSON.stringify(readerList.map((reader) => [reader.bus, reader.name]));
  if (wanted === layout) return;
  layout = wanted;
  buses.clear();
  for (const bus of busList) buses.set(bus.name, clone("bus"));
  for (const reader of readerList) {
    buses.get(reader.bus).querySelector(".readers").append(readerCard(reader.name).card);
  }
  $("buses").replaceChildren(...buses.values());
}

async function refresh() {
  const [busList, readerList] = await Promise.all([get("buses"), get("readers")]);
  arrange(busList, readerList);
  for (const bus of busList) {
    const section = buses.get(bus.name);
    section.dataset.up = bus.connected;
    fill(section, { h2: bus.name, code: bus.url, ".pill": bus.connected ? "Connected" : "Down" });
  }
  for (const reader of readerList) {
    const latency = `${Math.round(reader.mean_latency * 1000)} ms a command`;
    showHealth(reader.name, reader.online, reader.reason);
    fill(readerCard(reader.name).card, {
      h3: reader.name,
      ".about": `Address ${reader.address} · ${MODELS[reader.model] ?? "model unknown"}`,
      ".counts": `${reader.online ? `${latency} · ` : ""}${counted(reader.timeouts, "timeout")}`,
    });
  }
  showSummary();
}

function addTag(event) {
  const { card, tags } = readerCard(event.reader);
  const item = clone("tag");
  fill(item, { code: event.uid, time: clock(event.time) });
  item.classList.toggle("new", !event.initial);
  item.querySelector("button").onclick = () => showMemory(event.reader, event.uid);
  tags.get(event.uid)?.remove();
  tags.set(event.uid, item);
  card.querySelector(".tags").append(item);
}

function removeTag(name, uid) {
  const { tags } = readerCard(name);
  tags.get(uid)?.remove();
  tags.delete(uid);
}

function addToFeed(event) {
  const item = clone("event");
  item.dataset.type = event.type;
  fill(item, {
    b: EVENTS[event.type] ?? event.type,
    ".who": event.reader ?? "Events were missed",
    ".detail": event.uid ?? event.reason ?? "",
    time: clock(event.time),
  });
  $("events").prepend(item);
  $("events").children[FEED_LENGTH]?.remove();
}

function onEvent(event) {
  if (event.type === "tag_arrived") addTag(event);
  if (event.type === "tag_left") removeTag(event.reader, event.uid);
  if (event.type === "reader_online") showHealth(event.reader, true);
  if (event.type === "reader_offline") showHealth(event.reader, false, event.reason);
  if (event.type === "events_lost") {
    for (const [name, { tags }] of readers) for (const uid of tags.keys()) removeTag(name, uid);
  }
  if (!event.initial) addToFeed(event);
  showSummary();
}

function dump(hex) {
  const bytes = hex.match(/../g) ?? [];
  const width = matchMedia("(min-width: 720px)").matches ? 16 : 8;
  const lines = [];
  for (let start = 0; start < bytes.length; start += width) {
    const row = bytes.slice(start, start + width);
    const text = String.fromCharCode(...row.map((byte) => parseInt(byte, 16)));
    const offset = String(start).padStart(4);
    lines.push(`${offset}  ${row.join(" ").padEnd(width * 3)} ${text.replace(/[^ -~]/g, "·")}`);
  }
  return lines.join("\n");
}

let latestRead = 0;

async function showMemory(name, uid) {
  const thisRead = ++latestRead;
  const show = (note, text = "") =>
    thisRead === latestRead &&
    fill($("memory"), { "#memory-uid": uid, "#memory-note": note, "#memory-dump": text });
  show(`Reading at ${name}…`);
  $("memory").showModal();
  if (uid.length !== 16) return show("This is a card. Only ISO15693 tags can be read here.");
  try {
    const { data } = await get(`readers/${encodeURIComponent(name)}/tags/${uid}/memory`, 60);
    show(`${counted(data.length / 2, "byte")}, read at ${name}`, dump(data));
  } catch (error) {
    show(error.message);
  }
}

async function connect() {
  setLink("connecting");
  await follow({
    onOpen: async () => {
      await refresh();
      setLink("live");
    },
    onEvent,
    onLost: () => setLink("lost"),
  });
  $("refused").hidden = !token.get();
  token.clear();
  $("memory").close();
  setLink("locked");
  $("token").focus();
}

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
$("memory-close").onclick = () => $("memory").close();

connect();
for (;;) {
  await pause(REFRESH_MS);
  // A failure here shows a dead link sooner than the stream's silence would.
  if (document.body.dataset.link === "live") await refresh().catch(reconnect);
}
