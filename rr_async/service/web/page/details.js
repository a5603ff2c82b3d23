// The dialog about one tag, reader or zone. The URL names it, so that it can be shared as a link.

import { get } from "./connection.js";
import { exportHistory } from "./export.js";
import { headlineOf } from "./labels.js";
import {
  $, describeDeparture, describeLosses, describeReader, formatTime, historyNote, inputText, pluralize,
  renderEvents, renderList, renderTags, setTexts, staleWarning,
} from "./widgets.js";
import { arrivals, digitsOf, fieldsOf, History, isMove, site } from "./site.js";
import { drawZone } from "./zones.js";

const PAGE_SIZE = 20;
const READ_SECONDS = 60;
const MAX_ZONE_TAGS = 1000;

// The history of the tag, reader or zone that is shown, and the result of "Read the tag".
let shown = null;

export function showDetailsFromUrl() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  const [uid, reader] = [digitsOf(fragment.get("tag") ?? ""), fragment.get("reader")];
  const zone = fragment.get("zone");
  shown = null;
  if (!uid && !reader && !zone) return $("details").close();
  const filter = uid ? { uid } : reader ? { reader } : { zone };
  shown = { history: new History(filter, PAGE_SIZE), note: "", dump: "", exportNote: "" };
  $("details").dataset.subject = uid ? "tag" : reader ? "reader" : "zone";
  drawDetails();
  if (!$("details").open) $("details").showModal();
  $("details").scrollTop = 0;
  shown.history.loadMore().then(drawDetails);
}

export function addEventToDetails(event) {
  shown?.history.addLive(event);
  if (event.type === "tag_written" && event.uid === shown?.history.filter.uid) {
    Object.assign(shown, { contents: null, note: "", dump: "" });
  }
}

export function drawDetails() {
  if (!shown) return;
  const { history, note, dump } = shown;
  if (history.filter.uid) drawTag(history.filter.uid);
  else if (history.filter.reader) drawReader(history.filter.reader);
  else drawZoneDetails(history.filter.zone);
  renderEvents($("history"), history.events, history.filter);
  setTexts(document, {
    "#history-note": shown.exportNote || historyNote(history),
    "#memory-note": note,
    "#memory-dump": dump,
  });
  $("older").hidden = !history.next;
}

const arrivalsOf = (uid) => arrivals().filter((event) => event.uid === uid);

function drawTag(uid) {
  const { events, isLoaded } = shown.history;
  const current = arrivalsOf(uid);
  const stale = current.filter(({ reader }) => site.readers.get(reader).stale);
  let about = isLoaded ? "No reader has it, and no departure is kept" : "";
  const lastMove = events.find(isMove);
  if (lastMove) about = `Gone: it ${describeDeparture(lastMove).join(" ")}`;
  if (current.length) {
    const places = current.map(({ reader, time }) => `${reader} since ${formatTime(time)}`);
    about = `At ${places.join(", and at ")}`;
  }
  let warning = current.length ? "" : staleWarning();
  if (stale.length) warning = `${stale[0].reader} is offline or starting, so the tag may have left.`;
  const contents = shown.contents ?? [...current, ...events].find((each) => each.contents)?.contents;
  const headline = headlineOf(contents);
  setTexts(document, { "#title": headline || uid, "#uid": headline && uid, "#about": about, "#warning": warning });
  const fields = [...fieldsOf(contents), ...(contents?.error ? [["Problem", contents.error]] : [])];
  renderList($("contents"), "field", [...fields.entries()], ([n]) => `${n}`, (row, [, [label, text]]) =>
    setTexts(row, { dt: label.replaceAll("_", " "), dd: text }),
  );
  const readable = current.find((arrival) => !stale.includes(arrival));
  $("read").hidden = !readable;
  $("read").onclick = () => readTag(readable);
}

function drawReader(name) {
  const reader = site.readers.get(name);
  const facts = reader && [
    pluralize(reader.tags.size, "tag"),
    reader.input !== null && `Input ${inputText(reader.input)}`,
    `Bus ${reader.bus}`,
    describeReader(reader),
    reader.online && `${Math.round(reader.mean_latency * 1000)} ms a command`,
    pluralize(reader.timeouts, "timeout"),
    ...describeLosses(reader),
  ];
  setTexts(document, {
    "#title": name,
    "#about": facts?.filter(Boolean).join(" · ") ?? "The site has no reader of this name now",
    "#warning": reader?.reason ? `Offline: ${reader.reason}` : "",
  });
  renderTags($("reader-tags"), [...(reader?.tags.values() ?? [])]);
}

function drawZoneDetails(name) {
  const zones = site.zones.filter((zone) => zone.name === name);
  const about = zones.length ? "" : "The site has no zone of this name now";
  setTexts(document, { "#title": name, "#about": about, "#warning": "" });
  renderList($("zone"), "zone", zones, () => name, (card, zone) => drawZone(card, zone, MAX_ZONE_TAGS));
}

function hexDump(hex) {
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

// Only on request, since a read takes line time from every reader on the bus.
async function readTag({ uid, reader }) {
  const view = shown;
  const path = `readers/${encodeURIComponent(reader)}/tags/${uid}`;
  Object.assign(view, { note: `Reading at ${reader}…`, dump: "" });
  drawDetails();
  // A tag whose contents cannot be read may still have readable memory.
  view.contents = await get(`${path}/contents`, READ_SECONDS).catch(({ message }) => ({
    error: message,
  }));
  view.note = "Only an ISO15693 tag's bytes can be shown here.";
  if (uid.length === 16) {
    try {
      const { data } = await get(`${path}/memory`, READ_SECONDS);
      view.note = `${pluralize(data.length / 2, "byte")}, read at ${reader}`;
      view.dump = hexDump(data);
    } catch (error) {
      view.note = error.message;
    }
  }
  drawDetails();
}

$("older").onclick = () => shown.history.loadMore().then(drawDetails);
$("export").onclick = async ({ target }) => {
  const view = shown;
  target.disabled = true;
  view.exportNote = await exportHistory(view.history.filter);
  target.disabled = false;
  drawDetails();
};
$("close").onclick = () => $("details").close();
$("details").onclose = () => {
  // This event comes late, maybe when the dialog is open again.
  if ($("details").open) return;
  if (shown) history.pushState(null, "", location.pathname + location.search);
  shown = null;
};
addEventListener("hashchange", showDetailsFromUrl);
