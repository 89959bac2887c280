// What the page holds of one night: the stored history and its review, with pushed records on top.

import { change, request } from "./feed.js";

const RELOAD_EVERY_MS = 30000;
// A fast replay outruns the pushed records, so this much new signal brings the reload forward.
const RELOAD_AFTER_SIGNAL_S = 300;
const RELOAD_AT_MOST_EVERY_MS = 2000;
const LEFT_OUT = ["rejected", "excluded"];

export class Night {
  // Oldest first. One that the review does not count has `leftOut`.
  events = [];
  alerts = new Map();
  epochs = new Map();
  edits = [];
  trend = { decided_at: [], hourly_rate: [] };
  overview = {};
  // The server's last answer, and the error of the last try.
  stored = null;
  error = null;
  #pushed = new Map();
  #asked = 0;
  #answered = 0;
  #last = { at: -Infinity };

  // Without `night`, it is the bed's latest stored one.
  constructor(bed, night, onLoad) {
    this.query = night ? { bed, night } : { bed };
    this.onLoad = onLoad;
  }

  get leading() {
    return this.stored?.index?.ahi_source;
  }

  get lights() {
    const { off = null, on = null } = this.edits.findLast((edit) => edit.op === "lights") ?? {};
    return { off, on };
  }

  // The stretches that the review does not count.
  get leftOut() {
    const { off, on } = this.lights;
    return [
      ...this.edits.filter((edit) => edit.op === "exclude").map((edit) => ({ ...edit, label: "Excluded" })),
      off !== null && { onset: 0, duration: off, label: "Lights on" },
      on !== null && { onset: on, duration: Infinity, label: "Lights on" },
    ].filter(Boolean);
  }

  take(records) {
    const before = this.#pushed.size;
    for (const record of records) {
      if (record.type === "event") this.#pushed.set(record.id, record);
      else if (record.type === "alert") this.alerts.set(record.id, record);
      else this.#takeEpoch(record.model, record.onset, record.p_apneic);
    }
    if (this.#pushed.size > before) this.#listEvents();
  }

  // `bed` is the ward's row while the night is in the ward. Other screens may review it at any time.
  reloadIfDue({ duration_s, state } = {}) {
    const waited = performance.now() - this.#last.at;
    const pressing = this.error || duration_s - this.#last.duration_s > RELOAD_AFTER_SIGNAL_S || state !== this.#last.state;
    if (this.#answered < this.#asked || waited < (pressing ? RELOAD_AT_MOST_EVERY_MS : RELOAD_EVERY_MS)) return;
    if (duration_s === 0 && state !== "ended") return; // Nothing is stored yet.
    this.#last = { at: performance.now(), duration_s, state };
    this.#reload();
  }

  edit = (edit) => this.#change({}, "POST", edit);
  undo = ({ id }) => this.#change({ id }, "DELETE");

  async #change(query, method, body) {
    const done = await change("edits", { ...this.query, ...query }, method, body);
    await this.#reload();
    return done;
  }

  async #reload() {
    const turn = ++this.#asked;
    const [stored, error] = await request("night", this.query).then((found) => [found], (thrown) => [null, thrown]);
    if (turn < this.#answered) return; // It was overtaken, and may lack an edit.
    [this.#answered, this.error] = [turn, error];
    if (stored) {
      const { night, edits, trend, overview } = stored;
      Object.assign(this, { stored, edits, trend, overview, query: { ...this.query, night } });
      this.take(stored.alerts);
      for (const [model, pairs] of Object.entries(stored.epochs)) {
        for (const [onset, p] of pairs) this.#takeEpoch(model, onset, p);
      }
      this.#listEvents();
    }
    this.onLoad();
  }

  #listEvents() {
    const { events = [], left_out_events = [] } = this.stored ?? {};
    const byId = new Map([...this.#pushed.values(), ...events, ...left_out_events].map((event) => [event.id, event]));
    this.events = [...byId.values()]
      .map((event) => ({ ...event, leftOut: LEFT_OUT.includes(event.review) }))
      .sort((a, b) => a.onset - b.onset);
  }

  #takeEpoch(model, onset, p) {
    if (!this.epochs.has(model)) this.epochs.set(model, new Map());
    this.epochs.get(model).set(onset, p);
  }
}
