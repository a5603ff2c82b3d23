// The connection to the gateway. It uses fetch, because EventSource cannot send a token.

const RETRY_MS = 1000;
// The gateway sends a keep-alive every 10 s.
const SILENCE_MS = 25000;

export class Unauthorized extends Error {}

export const token = {
  get: () => sessionStorage.getItem("rr-async token"),
  set: (text) => sessionStorage.setItem("rr-async token", text),
  clear: () => sessionStorage.removeItem("rr-async token"),
};

async function request(path, signal, headers = {}, options = {}) {
  if (token.get()) headers.Authorization = `Bearer ${token.get()}`;
  const response = await fetch(`api/${path}`, { ...options, headers, signal, cache: "no-store" });
  if (response.status === 401) throw new Unauthorized("The gateway needs its token.");
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new Error(problem.reason ?? `The gateway answered ${response.status}.`);
  }
  return response;
}

export async function get(path, seconds = 5) {
  return (await request(path, AbortSignal.timeout(seconds * 1000))).json();
}

export async function post(path, body, seconds) {
  const [headers, signal] = [{ "Content-Type": "application/json" }, AbortSignal.timeout(seconds * 1000)];
  return (await request(path, signal, headers, { method: "POST", body: JSON.stringify(body) })).json();
}

export const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

let lastId = null;
let connection = new AbortController();

export const reconnect = () => connection.abort();

async function readStream({ onOpen, onEvent }) {
  connection = new AbortController();
  let watchdog = setTimeout(reconnect, SILENCE_MS);
  try {
    const headers = lastId ? { "Last-Event-ID": lastId } : {};
    const response = await request("events", connection.signal, headers);
    await onOpen();
    const chunks = response.body.pipeThrough(new TextDecoderStream()).getReader();
    let unfinished = "";
    for (let chunk; !(chunk = await chunks.read()).done; ) {
      clearTimeout(watchdog);
      watchdog = setTimeout(reconnect, SILENCE_MS);
      const lines = (unfinished + chunk.value).split("\n");
      unfinished = lines.pop();
      for (const line of lines.filter((each) => each.startsWith("data: "))) {
        const event = JSON.parse(line.slice("data: ".length));
        lastId = event.id;
        onEvent(event);
      }
    }
  } finally {
    clearTimeout(watchdog);
    connection.abort();
  }
}

// Follows the events until the gateway asks for a token.
export async function follow(handlers) {
  for (;;) {
    try {
      await readStream(handlers);
    } catch (error) {
      if (error instanceof Unauthorized) return;
    }
    handlers.onLost();
    await pause(RETRY_MS);
  }
}
