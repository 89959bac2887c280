// The event table, and the signals around a chosen event or moment.

import { draw } from "./chart.js";
import { arrange, byId, el, fill } from "./dom.js";
import { request } from "./feed.js";
import { clock, eventName, known, number } from "./format.js";
import { signalLanes } from "./lanes.js";

const BEFORE_S = 60;
// Longer, because the oxygen dip follows a pause by up to 45 s.
const AFTER_S = 90;
const LONGEST_S = 1800;

export class Events {
  chosen = null;
  #rows = new Map();
  #listed = [];
  #traces = {};
  #loadedUntil = 0;
  #bed;

  constructor(night, onChoice) {
    Object.assign(this, { night, onChoice });
    byId("detail").hidden = true;
    byId("event-kind").onchange = () => this.show(this.#bed);
    byId("detail-close").onclick = () => this.choose(null);
    byId("detail-earlier").onclick = () => this.choose(this.#neighbour(-1));
    byId("detail-later").onclick = () => this.choose(this.#neighbour(1));
  }

  close() {
    this.chosen = null;
  }

  show(bed) {
    this.#bed = bed;
    const kind = byId("event-kind").value;
    this.#listed = [...this.night.events.values()]
      .filter((event) => !kind || event.kind === kind)
      .sort((a, b) => b.onset - a.onset);
    arrange(byId("event-rows"), this.#listed.map((event) => this.#row(event)));
    byId("event-empty").hidden = this.#listed.length > 0;
    fill(byId("event-empty"), this.night.loaded ? this.#whyEmpty(kind) : "Loading…");
    if (!this.chosen) return;
    // Around a recent event, the signals are still arriving.
    if (this.#loadedUntil < Math.min(bed.duration_s, this.#range()[1])) this.#load();
    else this.#draw();
  }

  // An event, `{onset}` for any moment, or null for nothing.
  async choose(choice) {
    this.#rows.get(this.chosen?.id)?.removeAttribute("aria-current");
    this.#rows.get(choice?.id)?.setAttribute("aria-current", "true");
    [this.chosen, this.#traces] = [choice, {}];
    byId("detail").hidden = !choice;
    this.onChoice();
    if (!choice) return;
    const at = clock(this.#bed.start + choice.onset);
    fill(byId("detail-title"), choice.kind ? `${eventName(choice)}: ${number(choice.duration)} s at ${at}` : `Around ${at}`);
    await this.#load();
    byId("detail").scrollIntoView({ block: "nearest" });
  }

  #range() {
    const { onset, duration = 30 } = this.chosen;
    return [Math.max(0, Math.floor(onset - BEFORE_S)), Math.ceil(onset + Math.min(duration, LONGEST_S) + AFTER_S)];
  }

  async #load() {
    const choice = this.chosen;
    const [start_s, end_s] = this.#range();
    this.#loadedUntil = this.#bed.duration_s;
    const reply = await request("signals", { ...this.night.query, start_s, end_s }).catch(() => null);
    if (this.chosen !== choice) return;
    this.#traces = reply?.traces ?? {};
    const none = Object.keys(this.#traces).length ? "" : "No signal is stored for this time.";
    fill(byId("detail-note"), reply ? none : "▲ The signals could not be loaded. Choose the event again.");
    this.#draw();
  }

  #draw() {
    const [from, to] = this.#range();
    const lanes = signalLanes(this.#traces, this.night);
    const events = [...this.night.events.values()];
    draw(byId("detail-chart"), { from, to, start: this.#bed.start, lanes, events, chosen: this.chosen });
    byId("detail-earlier").disabled = !this.#neighbour(-1);
    byId("detail-later").disabled = !this.#neighbour(1);
  }

  #neighbour(direction) {
    const position = this.#listed.findIndex((event) => event.id === this.chosen.id);
    if (position >= 0) return this.#listed[position - direction];
    const { onset } = this.chosen;
    return direction < 0 ? this.#listed.find((e) => e.onset < onset) : this.#listed.findLast((e) => e.onset > onset);
  }

  // An empty table must not read as a quiet night when the sensors could not have shown an event.
  #whyEmpty(kind) {
    const has = (...roles) => roles.some((role) => role in this.#bed.quality);
    const [breathing, oxygen] = [has("flow", "thorax", "abdomen"), has("spo2")];
    if (kind === "desaturation" && !oxygen) return "Oxygen dips cannot be seen without an oximeter.";
    if (!kind && !breathing && !oxygen) return "Single events cannot be seen without an oximeter or breathing sensors.";
    if (kind && kind !== "desaturation" && !breathing) return "These cannot be seen without breathing sensors.";
    return "None found in the usable signal.";
  }

  #row(event) {
    if (!this.#rows.has(event.id)) {
      const drop = known(event.spo2_drop) && el("small", {}, ` (−${number(event.spo2_drop)})`);
      const cells = [
        el("button", {}, clock(this.#bed.start + event.onset)),
        number(event.duration, 0, " s"),
        eventName(event),
        [number(event.spo2_nadir, 0, "%"), drop],
        number(event.pulse),
      ];
      const row = el("tr", { "data-kind": event.kind }, cells.map((cell) => el("td", {}, cell)));
      row.addEventListener("click", () => this.choose(event));
      this.#rows.set(event.id, row);
    }
    return this.#rows.get(event.id);
  }
}
