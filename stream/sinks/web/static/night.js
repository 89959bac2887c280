// What the page holds of one night: the stored history, with pushed records on top.

import { request } from "./feed.js";

const RELOAD_EVERY_MS = 30000;
// A fast replay outruns the pushed records, so this much new signal brings the reload forward.
const RELOAD_AFTER_SIGNAL_S = 300;
const RELOAD_AT_MOST_EVERY_MS = 2000;

export class Night {
  events = new Map();
  alerts = new Map();
  epochs = new Map();
  trend = { decided_at: [], hourly_rate: [] };
  overview = {};
  others = [];
  loaded = false;
  failed = false;
  #loading = false;
  #last = { at: -Infinity };

  constructor(bed) {
    this.query = { bed: bed.bed, night: bed.night };
  }

  take(records) {
    for (const record of records) {
      if (record.type === "event") this.events.set(record.id, record);
      else if (record.type === "alert") this.alerts.set(record.id, record);
      else this.#takeEpoch(record.model, record.onset, record.p_apneic);
    }
  }

  // Resolves to whether it tried.
  async reloadIfDue(bed) {
    const waited = performance.now() - this.#last.at;
    const gained = bed.duration_s - this.#last.duration_s;
    const pressing = this.failed || gained > RELOAD_AFTER_SIGNAL_S || bed.state !== this.#last.state;
    const due = pressing ? waited > RELOAD_AT_MOST_EVERY_MS : gained > 0 && waited > RELOAD_EVERY_MS;
    const justBegun = bed.state === "live" && !bed.duration_s; // Nothing is stored yet.
    if (this.#loading || !due || justBegun) return false;
    this.#loading = true;
    try {
      const { events, alerts, epochs, trend, overview, display } = await request("night", this.query);
      this.take([...events, ...alerts]);
      for (const [model, pairs] of Object.entries(epochs)) {
        for (const [onset, p] of pairs) this.#takeEpoch(model, onset, p);
      }
      Object.assign(this, { trend, overview, others: display.others, loaded: true, failed: false });
    } catch {
      this.failed = true;
    }
    this.#loading = false;
    this.#last = { at: performance.now(), duration_s: bed.duration_s, state: bed.state };
    return true;
  }

  #takeEpoch(model, onset, p) {
    if (!this.epochs.has(model)) this.epochs.set(model, new Map());
    this.epochs.get(model).set(onset, p);
  }
}
