// The dialog about one tag or reader. The address names it, so that it can be shared as a link.

import { get } from "./link.js";
import {
  $, aboutReader, blindSpots, counted, departure, fill, inputText, list, listEvents, listTags,
  noteOn, when,
} from "./parts.js";
import { arrivals, digitsOf, fieldsOf, History, site } from "./site.js";

const PAGE_SIZE = 20;
const READ_SECONDS = 60;

// The history of what is shown and, for a tag, what reading it on request gave.
let shown = null;

export function followAddress() {
  const address = new URLSearchParams(location.hash.slice(1));
  const [uid, reader] = [digitsOf(address.get("tag") ?? ""), address.get("reader")];
  shown = null;
  if (!uid && !reader) return $("details").close();
  shown = { history: new History(uid ? { uid } : { reader }, PAGE_SIZE), note: "", dump: "" };
  $("details").dataset.subject = uid ? "tag" : "reader";
  drawDetails();
  if (!$("details").open) $("details").showModal();
  $("details").scrollTop = 0;
  shown.history.loadMore().then(drawDetails);
}

export const offerToDetails = (event) => shown?.history.offer(event);

export function drawDetails() {
  if (!shown) return;
  const { history, note, dump } = shown;
  if (history.filter.uid) drawTag(history.filter.uid);
  else drawReader(history.filter.reader);
  listEvents($("history"), history.events, history.filter);
  fill(document, { "#history-note": noteOn(history), "#memory-note": note, "#memory-dump": dump });
  $("older").hidden = !history.next;
}

const placesOf = (uid) => arrivals().filter((event) => event.uid === uid);

function drawTag(uid) {
  const { events, isLoaded } = shown.history;
  const places = placesOf(uid);
  const unsure = places.filter(({ reader }) => site.readers.get(reader).stale);
  let about = isLoaded ? "No reader has it, and no departure is kept" : "";
  if (events.length) about = `Gone: it ${departure(events[0]).join(" ")}`;
  if (places.length) {
    about = `At ${places.map(({ reader, time }) => `${reader} since ${when(time)}`).join(", and at ")}`;
  }
  let warning = places.length ? "" : blindSpots();
  if (unsure.length) warning = `${unsure[0].reader} cannot see now, so it may have left.`;
  fill(document, { "#title": uid, "#about": about, "#warning": warning });
  const contents = shown.contents ?? [...places, ...events].find((each) => each.contents)?.contents;
  const fields = [...fieldsOf(contents), ...(contents?.error ? [["Problem", contents.error]] : [])];
  list($("contents"), "field", [...fields.entries()], ([n]) => `${n}`, (row, [, [label, text]]) =>
    fill(row, { dt: label.replaceAll("_", " "), dd: text }),
  );
  const readable = places.find((place) => !unsure.includes(place));
  $("read").hidden = !readable;
  $("read").onclick = () => readTag(readable);
}

function drawReader(name) {
  const reader = site.readers.get(name);
  const facts = reader && [
    counted(reader.tags.size, "tag"),
    reader.input !== null && `Input ${inputText(reader.input)}`,
    `Bus ${reader.bus}`,
    aboutReader(reader),
    reader.online && `${Math.round(reader.mean_latency * 1000)} ms a command`,
    counted(reader.timeouts, "timeout"),
  ];
  fill(document, {
    "#title": name,
    "#about": facts?.filter(Boolean).join(" · ") ?? "The site has no reader of this name now",
    "#warning": reader?.reason ? `Offline: ${reader.reason}` : "",
  });
  listTags($("held"), [...(reader?.tags.values() ?? [])]);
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
  // A tag whose contents cannot be read may still give its bytes.
  view.contents = await get(`${path}/contents`, READ_SECONDS).catch(({ message }) => ({
    error: message,
  }));
  view.note = "Only an ISO15693 tag's bytes can be shown here.";
  if (uid.length === 16) {
    try {
      const { data } = await get(`${path}/memory`, READ_SECONDS);
      view.note = `${counted(data.length / 2, "byte")}, read at ${reader}`;
      view.dump = hexDump(data);
    } catch (error) {
      view.note = error.message;
    }
  }
  drawDetails();
}

$("older").onclick = () => shown.history.loadMore().then(drawDetails);
$("close").onclick = () => $("details").close();
$("details").onclose = () => {
  // This event comes late, maybe when the dialog is open again.
  if ($("details").open) return;
  if (shown) history.pushState(null, "", location.pathname + location.search);
  shown = null;
};
addEventListener("hashchange", followAddress);
