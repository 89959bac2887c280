// The server's routes: pushed updates that reconnect by themselves, and plain requests.

import { byId, fill } from "./dom.js";

// The server pushes every second. A cable pulled out closes nothing, so silence counts as loss too.
const LOST_AFTER_MS = 7000;
const RETRY_MS = 1500;
const REFUSAL_SHOWN_MS = 10000;

export const api = (route, query = {}) => new URL(`api/${route}?${new URLSearchParams(query)}`, location.href);

export async function request(route, query, method = "GET", body) {
  const sent = body && { body: JSON.stringify(body), headers: { "Content-Type": "application/json" } };
  const response = await fetch(api(route, query), { method, ...sent, signal: AbortSignal.timeout(30000) });
  if (response.status === 401) location.assign(new URL("login", location.href));
  if (!response.ok) throw Object.assign(new Error(await response.text()), { status: response.status });
  return method === "HEAD" ? null : response.json();
}

let refusalTimer;

// A request that changes something. Resolves to whether it did; if not, the header says why.
export async function change(route, query, method, body) {
  clearTimeout(refusalTimer);
  const error = await request(route, query, method, body).then(() => null, (thrown) => thrown);
  byId("refusal").hidden = !error;
  if (!error) return true;
  fill(byId("refusal"), `▲ Not saved. ${error.status ? error.message : "The server does not answer."}`);
  refusalTimer = setTimeout(() => (byId("refusal").hidden = true), REFUSAL_SHOWN_MS);
  return false;
}

export class Feed {
  lost = false;
  heardAt = null;
  #socket;
  #timer;

  constructor(query, onMessage, onChange) {
    Object.assign(this, { query, onMessage, onChange });
    this.#connect();
  }

  close() {
    clearTimeout(this.#timer);
    this.#socket.onmessage = this.#socket.onclose = null;
    this.#socket.close();
  }

  #connect() {
    this.#socket = new WebSocket(api("live", this.query).href.replace(/^http/, "ws"));
    this.#socket.onclose = () => this.#retry();
    this.#socket.onmessage = ({ data }) => {
      // In this order, so that a message that cannot be shown leaves the page marked as out of date.
      this.onMessage(JSON.parse(data));
      this.heardAt = Date.now();
      this.lost = false;
      this.#after(LOST_AFTER_MS, () => this.#retry());
      this.onChange();
    };
    this.#after(LOST_AFTER_MS, () => this.#retry());
  }

  #retry() {
    this.close();
    this.lost = true;
    this.onChange();
    // A socket does not say why it was refused. If the token has changed, this leads to the sign-in page.
    request("ward", {}, "HEAD").catch(() => {});
    this.#after(RETRY_MS * (1 + Math.random()), () => this.#connect());
  }

  #after(delayMs, action) {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(action, delayMs);
  }
}
