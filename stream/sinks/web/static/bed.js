// The bed view.

import { draw, timeAt } from "./chart.js";
import { byId, el, fill } from "./dom.js";
import { Events } from "./events.js";
import { api, request } from "./feed.js";
import { ahi, alertTitle, isUrgent, sensors, tags, trend, value } from "./figures.js";
import { clock, dateAndClock, span, word } from "./format.js";
import { ecgLanes, nightLanes, signalLanes } from "./lanes.js";
import { Night } from "./night.js";

const ECG_S = 10;
const SHORTEST_NIGHT_S = 600;

if (matchMedia("(max-width: 600px)").matches) byId("live-span").value = 120;

export class BedPage {
  #bed = null;
  #night = null;
  #events = null;

  constructor(name) {
    this.name = name;
    fill(byId("bed-name"), name);
    fill(byId("bed-about"), "");
    byId("bed-body").hidden = byId("bed-missing").hidden = true;
    window.onresize = byId("live-span").onchange = () => this.#bed && this.#render();
    byId("night-chart").onclick = ({ target, offsetX }) => {
      const onset = timeAt(target, offsetX, 0, this.#nightLength());
      this.#events.choose({ onset: Math.min(onset, this.#bed.duration_s) });
    };
    byId("end-night").onclick = () => this.#askToEnd();
    byId("end-cancel").onclick = () => byId("end-dialog").close();
  }

  close() {
    this.#bed = null;
    this.#events?.close();
    byId("end-dialog").close();
  }

  show(bed) {
    this.#bed = bed;
    byId("bed-missing").hidden = Boolean(bed);
    byId("bed-body").hidden = !bed;
    if (!bed) return;
    if (bed.night !== this.#night?.query.night) {
      this.#events?.close();
      this.#night = new Night(bed);
      this.#events = new Events(this.#night, () => this.#drawNight());
      for (const link of document.querySelectorAll("a[data-route]")) {
        link.href = api(link.dataset.route, this.#night.query);
      }
    }
    this.#night.take(bed.recent);
    this.#night.reloadIfDue(bed).then((tried) => tried && this.#bed && this.#render());
    this.#render();
  }

  #render() {
    const [bed, night] = [this.#bed, this.#night];
    byId("bed-body").dataset.state = bed.state;
    byId("end-night").hidden = bed.state === "ended";
    byId("night-error").hidden = !night.failed;
    const about = `Since ${dateAndClock(bed.start)} · ${span(bed.duration_s)}`;
    fill(byId("bed-about"), [about, bed.simulated, bed.profile], () => [tags(bed), about]);
    const age = bed.state === "live" || span(bed.age_s);
    fill(byId("bed-notices"), [bed.state, age, bed.alerts, bed.display.warnings], () => notices(bed));
    byId("bed-tiles").replaceChildren(...tiles(bed));
    const methods = [...bed.display.methods, ...night.others];
    fill(byId("methods"), methods, () => lines(methods));
    fill(byId("figures"), bed.display.figures, () => lines(bed.display.figures));
    const alerts = [...night.alerts.values()].sort((a, b) => b.decided_at - a.decided_at);
    fill(byId("alert-rows"), [night.loaded, alerts], () => night.loaded && alertLog(alerts, bed.start));
    this.#drawLive();
    this.#drawNight();
    this.#events.show(bed);
  }

  #drawLive() {
    const { traces, duration_s, start, state } = this.#bed;
    const length = Number(byId("live-span").value);
    const from = Math.max(0, duration_s - length);
    fill(byId("live-title"), state === "live" ? "Live" : `Last signals, up to ${clock(start + duration_s)}`);
    const [lanes, events] = [signalLanes(traces, this.#night), [...this.#night.events.values()]];
    draw(byId("live-chart"), { from, to: from + length, start, lanes, events });
    byId("ecg-chart").hidden = !traces.ecg;
    if (traces.ecg) {
      draw(byId("ecg-chart"), { from: duration_s - ECG_S, to: duration_s, start, lanes: ecgLanes(traces.ecg) });
    }
  }

  #nightLength() {
    return Math.max(this.#bed.duration_s, SHORTEST_NIGHT_S);
  }

  #drawNight() {
    const view = { from: 0, to: this.#nightLength(), start: this.#bed.start, chosen: this.#events.chosen };
    draw(byId("night-chart"), { ...view, lanes: nightLanes(this.#night) });
  }

  #askToEnd() {
    const { query } = this.#night;
    fill(byId("end-title"), `End the night of ${this.name}?`);
    byId("end-error").hidden = true;
    byId("end-confirm").onclick = async () => {
      try {
        await request("end-night", query, "POST");
        byId("end-dialog").close();
      } catch (error) {
        fill(byId("end-error"), `▲ Not ended: ${error.message}`);
        byId("end-error").hidden = false;
      }
    };
    byId("end-dialog").showModal();
  }
}

function notices(bed) {
  const plain = (text) => el("p", { class: "notice plain" }, text);
  const ended = bed.state === "ended";
  const alerts = bed.alerts.map((alert) => {
    if (ended) return plain(`${alertTitle(alert)}: not resolved when the night ended.`);
    const title = el("strong", {}, `${alertTitle(alert)}, since ${clock(bed.start + alert.decided_at, false)}. `);
    const kind = { class: isUrgent(alert) ? "notice urgent" : "notice", "data-alert": alert.name };
    return el("p", kind, title, alert.message);
  });
  const silent = `◆ No data for ${span(bed.age_s)}. What you see is not up to date.`;
  return [
    ended && plain(`■ This night ended ${span(bed.age_s)} ago. Its figures are final.`),
    bed.state === "stale" && el("p", { class: "notice" }, silent),
    alerts,
    bed.display.warnings.map((text) => el("p", { class: "notice" }, text)),
  ];
}

function tiles(bed) {
  const tile = (title, content) => el("div", { class: "panel tile" }, el("h2", {}, title), [content].flat(2));
  return [
    tile("SpO2", value(bed.spo2, "%")),
    tile("Pulse", value(bed.pulse, "/min")),
    tile("AHI (90% interval)", ahi(bed)),
    tile("Last hour, and 3 h trend", trend(bed)),
    tile("Signal now, and usable share", sensors(bed, false)),
  ];
}

const lines = (all) =>
  all.map(({ label, text, note }) =>
    el("tr", {}, el("td", {}, label, note && el("small", { class: "under" }, note)), el("td", {}, text)),
  );

function alertLog(alerts, start) {
  if (!alerts.length) return el("tr", {}, el("td", { class: "hint" }, "None."));
  return alerts.map((alert) => {
    const title = alert.state === "firing" ? alertTitle(alert) : `✓ Resolved: ${word("alerts", alert.name)}`;
    const about = el("td", {}, title, el("small", { class: "under" }, alert.message));
    return el("tr", {}, el("td", {}, clock(start + alert.decided_at, false)), about);
  });
}
