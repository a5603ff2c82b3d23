// What tags are called. A zone's events have only UIDs, so the contents come from other events.

import { get } from "./connection.js";

const MAX_KNOWN = 20000;

// By UID: a tag's last known contents, or null if it has none.
const known = new Map();
let lookUps = Promise.resolve();

export const headlineOf = (contents) => (contents?.item?.title || contents?.item?.id || "").slice(0, 200);

export const contentsOf = (uid) => known.get(uid) ?? null;

export function rememberContents(uid, contents) {
  known.delete(uid);
  known.set(uid, contents);
  if (known.size > MAX_KNOWN) known.delete(known.keys().next().value);
}

// Asks the gateway about each tag that is not known, one at a time. Resolves to whether there was one.
export async function lookUpContents(uids) {
  const missing = [...new Set(uids)].filter((uid) => !known.has(uid));
  for (const uid of missing) {
    rememberContents(uid, null);
    lookUps = lookUps.then(async () => {
      const tag = await get(`tags/${uid}`).catch(() => null);
      if (tag?.contents && !known.get(uid)) rememberContents(uid, tag.contents);
    });
  }
  await lookUps;
  return missing.length > 0;
}
