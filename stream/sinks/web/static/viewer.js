// The event viewer: the signals around a chosen event, stretch or moment.

import { draw, picking } from "./chart.js";
import { byId, fill } from "./dom.js";
import { listed } from "./events.js";
import { request } from "./feed.js";
import { clock, eventName, span } from "./format.js";
import { signalLanes } from "./lanes.js";

const WIDTHS_S = [30, 60, 120, 180, 300, 600, 1200, 1800, 3600];
const USUAL_WIDTH_S = 180;
// The choice lies left of the middle, because the oxygen dip follows a pause by up to 45 s.
const SHARE_BEFORE = 0.42;

export class Viewer {
  // An event, {onset, duration} for a stretch, {onset} for a moment, or null.
  chosen = null;
  #widthS = USUAL_WIDTH_S;
  #centreS = 0;
  #traces = {};
  #loaded = null;
  #bed;

  constructor(night, onChange) {
    Object.assign(this, { night, onChange });
    byId("detail").hidden = true;
    byId("detail-close").onclick = () => this.choose(null);
    byId("detail-earlier").onclick = () => this.step(-1);
    byId("detail-later").onclick = () => this.step(1);
    byId("detail-in").onclick = () => this.zoom(-1);
    byId("detail-out").onclick = () => this.zoom(1);
    picking(byId("detail-chart"), () => this.#range(), (pick) => this.mark(this.#eventAt(pick) ?? pick));
  }

  // Chooses and brings into view.
  choose(choice) {
    if (choice) {
      const { onset, duration = 0 } = choice;
      this.#centreS = onset + duration / 2;
      if (duration > this.#widthS) this.#widthS = WIDTHS_S.find((width) => width > duration) ?? WIDTHS_S.at(-1);
    }
    this.mark(choice);
    if (choice) byId("detail").scrollIntoView({ block: "nearest" });
  }

  // Chooses, and leaves the signals where they are.
  mark(choice) {
    this.chosen = choice;
    this.onChange();
  }

  step(direction) {
    const next = this.#neighbour(direction);
    if (next) this.choose(next);
  }

  pan(direction) {
    const [from] = this.#range();
    const centre = from + this.#widthS * (SHARE_BEFORE + direction / 2);
    this.#centreS = Math.min(Math.max(centre, 0), this.#bed.duration_s);
    this.onChange();
  }

  zoom(direction) {
    this.#widthS = WIDTHS_S[WIDTHS_S.indexOf(this.#widthS) + direction] ?? this.#widthS;
    this.onChange();
  }

  show(bed) {
    this.#bed = bed;
    if (this.chosen?.id) {
      // An edit may have changed the event, and undoing one that added it leaves its stretch.
      const { id, onset, duration } = this.chosen;
      this.chosen = this.night.events.find((event) => event.id === id) ?? { onset, duration };
    }
    byId("detail").hidden = !this.chosen;
    if (!this.chosen) return;
    const [from, to] = this.#range();
    // Around a recent event, the signals are still arriving.
    const wanted = [from, to, Math.min(to, bed.duration_s)].join();
    if (this.#loaded !== wanted) this.#load(wanted, from, to);
    const { events, leftOut } = this.night;
    const lanes = signalLanes(this.#traces, this.night);
    draw(byId("detail-chart"), { from, to, start: bed.start, lanes, events, leftOut, chosen: this.chosen });
    byId("detail-chart").dataset.widthS = to - from;
    fill(byId("detail-title"), title(this.chosen, bed.start));
    byId("detail-earlier").disabled = !this.#neighbour(-1);
    byId("detail-later").disabled = !this.#neighbour(1);
  }

  #range() {
    const from = Math.max(0, Math.round(this.#centreS - this.#widthS * SHARE_BEFORE));
    return [from, from + this.#widthS];
  }

  async #load(wanted, start_s, end_s) {
    const first = !this.#loaded;
    this.#loaded = wanted;
    const reply = await request("signals", { ...this.night.query, start_s, end_s }).catch(() => null);
    if (this.#loaded !== wanted) return;
    this.#traces = reply?.traces ?? {};
    const none = Object.keys(this.#traces).length ? "" : "No signal is stored for this time.";
    fill(byId("detail-note"), reply ? none : "◆ The signals could not be loaded. Move or zoom to try again.");
    this.onChange();
    if (first && this.chosen) byId("detail").scrollIntoView({ block: "nearest" }); // It has just grown.
  }

  #eventAt({ onset, duration }) {
    return duration ? null : listed(this.night).find((e) => e.onset <= onset && onset <= e.onset + e.duration);
  }

  #neighbour(direction) {
    const events = listed(this.night);
    if (!this.chosen) return events.at(direction < 0 ? -1 : 0);
    const position = events.findIndex((event) => event.id === this.chosen.id);
    if (position >= 0) return events[position + direction];
    const { onset } = this.chosen;
    return direction < 0 ? events.findLast((e) => e.onset < onset) : events.find((e) => e.onset > onset);
  }
}

function title(chosen, start) {
  const { kind, onset, duration, review } = chosen;
  const at = clock(start + onset);
  if (kind) return `${eventName(chosen)}: ${span(duration)} at ${at}${review ? ` (${review})` : ""}`;
  return duration ? `${span(duration)} from ${at}` : `Around ${at}`;
}
