// A zone's card: its door, what is out, its stock, and "Count now".

import { post } from "./connection.js";
import { contentsOf, lookUpContents } from "./labels.js";
import { arrivals, refreshZones, requestDraw } from "./site.js";
import { formatTime, openDetails, pluralize, renderList, setTagTexts, setTexts } from "./widgets.js";

const COUNT_SECONDS = 300;
// A count's result is soon out of date.
const RESULT_MS = 15000;

// By the name of a zone: how its last "Count now" went.
const counts = new Map();

const describeIncomplete = (incomplete) =>
  Object.entries(incomplete).map(([name, why]) => `${name} was not counted: ${why}`).join(" · ");

async function countNow(name) {
  const count = { isRunning: true, note: "Counting…" };
  counts.set(name, count);
  requestDraw();
  try {
    const { tags, incomplete } = await post("count", { zone: name }, COUNT_SECONDS);
    const heard = new Set(tags.filter(({ stale }) => !stale).map(({ uid }) => uid));
    const found = `${pluralize(heard.size, "tag")} found at ${formatTime(Date.now())}`;
    count.note = [found, describeIncomplete(incomplete)].filter(Boolean).join(" · ");
  } catch (error) {
    count.note = `The count failed: ${error.message}`;
  }
  count.isRunning = false;
  await refreshZones();
  setTimeout(() => counts.get(name) === count && counts.delete(name), RESULT_MS);
}

function describeDoor({ door, open }) {
  if (door === null) return ["none", "No door"];
  if (open === null) return ["unknown", "Door unknown"];
  return open ? ["open", "Door open"] : ["closed", "Door closed"];
}

function renderZoneTags(parent, tags) {
  lookUpContents(tags.map(({ uid }) => uid)).then((wasNews) => wasNews && requestDraw());
  renderList(parent, "tag", tags, ({ uid }) => uid, (row, { uid, note }) => {
    setTagTexts(row, uid, contentsOf(uid));
    setTexts(row, { time: note ?? "" });
    row.onclick = () => openDetails({ tag: uid });
  });
}

// Shows up to `limit` tags in each list.
export function drawZone(card, zone, limit) {
  const [door, doorText] = describeDoor(zone);
  const [stock, count] = [zone.stock ?? [], counts.get(zone.name)];
  const elsewhere = arrivals().filter(({ reader }) => !zone.readers.includes(reader));
  const places = new Map(elsewhere.map(({ uid, reader }) => [uid, `, at ${reader}`]));
  const offline = zone.stale ? "A reader is offline or starting, so this may be out of date" : "";
  const counted = zone.counted ? `Counted ${formatTime(zone.counted)}` : "Not counted yet";
  const hasMore = Math.max(stock.length, zone.out.length) > limit;
  card.dataset.door = door;
  setTexts(card, {
    h3: zone.name,
    ".pill": doorText,
    ".about": `${counted} · ${zone.readers.join(", ")}`,
    ".reason": describeIncomplete(zone.incomplete) || offline,
    ".out h4": zone.out.length ? `${zone.out.length.toLocaleString()} out` : "Nothing is out",
    ".stock h4": `${stock.length.toLocaleString()} in stock`,
    ".more": hasMore ? "All tags and history" : "History",
    ".note": count?.note ?? "",
  });
  card.querySelector(".lists").hidden = !zone.stock;
  const out = zone.out.slice(0, limit);
  renderZoneTags(
    card.querySelector(".out .tags"),
    out.map(({ uid, since }) => ({ uid, note: `since ${formatTime(since)}${places.get(uid) ?? ""}` })),
  );
  renderZoneTags(card.querySelector(".stock .tags"), stock.slice(0, limit).map((uid) => ({ uid })));
  card.querySelector(".count-now").disabled = Boolean(count?.isRunning);
  card.querySelector(".count-now").onclick = () => countNow(zone.name);
  card.querySelector(".more").onclick = () => openDetails({ zone: zone.name });
}
