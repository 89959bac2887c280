// The page of a bed, about the night that it has in the ward or about a stored one.

import { alertTitle, isLoss, showAlerts, unseen } from "./alerts.js";
import { draw, picking } from "./chart.js";
import { address, byId, el, fill, mirror, set } from "./dom.js";
import { Editor } from "./editor.js";
import { showEvents } from "./events.js";
import { api, request } from "./feed.js";
import { ahi, oxygen, sensors, tags, trend, value } from "./figures.js";
import { clock, dateAndClock, span, word } from "./format.js";
import { Nights } from "./history.js";
import { ecgLanes, nightLanes, signalLanes } from "./lanes.js";
import { Night } from "./night.js";
import { FIGURES } from "./trend.js";
import { Viewer } from "./viewer.js";

const ECG_S = 10;
const LIST_EVERY_MS = 120000;
const SHORTEST_NIGHT_S = 600;

if (matchMedia("(max-width: 600px)").matches) byId("live-span").value = 120;
const scheme = matchMedia("(prefers-color-scheme: dark)");

export class BedPage {
  #asked;
  #open = true;
  // The bed as the ward has it, whichever night the page is about.
  #inWard = null;
  #night = null;
  #nights;
  #viewer;
  #editor;

  // Without `nightId`: the night in the ward, or else the latest stored one.
  constructor(name, nightId) {
    [this.name, this.#asked, this.#nights] = [name, nightId, new Nights(name)];
    fill(byId("bed-name"), name);
    fill(byId("bed-about"), "");
    byId("bed-nights").replaceChildren(this.#nights.node);
    byId("bed-body").hidden = byId("report").hidden = byId("bed-missing").hidden = true;
    byId("event-kind").value = "";
    window.onresize = scheme.onchange = byId("live-span").onchange = byId("event-kind").onchange = this.#render;
    window.onkeydown = (event) => this.#open && this.#bed && this.#editor.onKey(event);
    picking(byId("night-chart"), () => [0, this.#nightLength()], (pick, done) => {
      const choice = { ...pick, onset: Math.min(pick.onset, this.#bed.duration_s) };
      if (done) this.#viewer.choose(choice);
      else this.#drawNight(choice);
    });
    byId("end-night").onclick = () => this.#askToEnd();
    byId("end-cancel").onclick = () => byId("end-dialog").close();
  }

  close() {
    this.#open = false;
    byId("end-dialog").close();
  }

  show(inWard) {
    this.#inWard = inWard;
    const nightId = this.#asked ?? inWard?.night;
    if (!this.#night || (nightId && nightId !== this.#night.query.night)) this.#turnTo(nightId);
    this.#night.take(this.#live?.recent ?? []);
    this.#night.reloadIfDue(this.#live ?? undefined);
    this.#render();
  }

  #turnTo(nightId) {
    let listed;
    const night = (this.#night = new Night(this.name, nightId, () => {
      if (!this.#open || night !== this.#night) return;
      // Listing a year of nights is work for the server, so it is done when this one's row has changed, or seldom.
      const period = Math.floor(Date.now() / LIST_EVERY_MS);
      const key = [night.query.night, night.edits.map(({ id }) => id), night.stored?.ended, period].join();
      if (key !== listed) this.#nights.load(night.query.night);
      listed = key;
      this.#render();
    }));
    this.#viewer = new Viewer(night, this.#render);
    this.#editor = new Editor(night, this.#viewer);
    if (this.#live?.duration_s === 0) this.#nights.load(nightId); // There is no night to load yet.
  }

  get #live() {
    return this.#inWard?.night === this.#night?.query.night ? this.#inWard : null;
  }

  // What the page is about, in the shape of a ward's row. The stored figures are those that follow a review.
  get #bed() {
    const [live, stored] = [this.#live, this.#night?.stored];
    if (!stored) return live;
    const figures = { ...stored.display.headline, index: stored.index, display: stored.display };
    if (!live) return { ...stored, ...figures, state: "stored", alerts: [] };
    if (live.state === "ended" && stored.ended) return { ...live, ...figures };
    // The present rate stays that of the ward and its alerts.
    return this.#night.edits.length ? { ...live, ...figures, hourly_rate: live.hourly_rate } : live;
  }

  #render = () => {
    if (!this.#open || !this.#night) return;
    const [bed, night] = [this.#bed, this.#night];
    byId("bed-body").hidden = byId("report").hidden = !bed;
    byId("bed-missing").hidden = Boolean(bed) || !night.error;
    const missing = night.error?.status === 404 ? "A bed appears with its first sample." : "Trying again.";
    fill(byId("bed-missing"), `${night.error?.message} ${missing}`);
    if (!bed) return;
    const over = bed.state === "ended" || bed.state === "stored";
    set(byId("bed-body"), { "data-state": bed.state, "data-over": over });
    byId("end-night").hidden = byId("live-panel").hidden = over;
    byId("labels").hidden = !night.edits.length;
    for (const link of document.querySelectorAll("a[data-route]")) link.href = api(link.dataset.route, night.query);
    byId("night-error").hidden = !night.error;
    fill(byId("night-error"), `◆ The night's history could not be loaded. ${night.error?.message} Trying again.`);
    this.#showFigures(bed, over);
    if (!over) this.#drawLive(bed);
    if (!over && bed.index) this.#nights.follow(bed.night, { ...bed.index, severity_words: bed.severity_words });
    this.#viewer.show(bed);
    this.#drawNight(this.#viewer.chosen);
    this.#editor.show(bed);
    showEvents(night, bed, this.#viewer);
  };

  #showFigures(bed, over) {
    const night = this.#night;
    const about = `${over ? "Night of" : "Since"} ${dateAndClock(bed.start)} · ${span(bed.duration_s)}`;
    fill(byId("bed-about"), [about, bed.simulated, bed.profile, bed.reviewed], () => [tags(bed), about]);
    const tiles = over ? finalTiles(bed) : liveTiles(bed);
    const create = () => el("div", { class: "panel tile" });
    mirror(byId("bed-tiles"), tiles, ([title]) => title, create, (tile, [title, content]) =>
      tile.replaceChildren(el("h2", {}, title), el("div", {}, content)),
    );
    const tonight = !this.#live && this.#inWard?.state !== "ended" && this.#inWard?.bed;
    const texts = notices(bed);
    fill(byId("bed-notices"), [bed.state, texts, tonight], () => [
      texts.map((text) => el("p", { class: over ? "notice plain" : "notice" }, text)),
      tonight && el("p", { class: "notice" }, "A past night. ", el("a", { href: address(tonight) }, "See the bed now.")),
    ]);
    showAlerts(byId("bed-alerts"), bed, false);
    const { warnings, figures, methods, explanations } = bed.display;
    fill(byId("bed-warnings"), warnings, () => warnings.map((text) => el("p", { class: "notice" }, text)));
    fill(byId("figures-title"), `${over ? "The night in figures" : "The night so far"}${bed.reviewed ? ", reviewed" : ""}`);
    fill(byId("figures"), figures, () => lines(figures));
    byId("explained").hidden = !explanations.length;
    fill(byId("explained").lastChild, explanations, () => explanations.map((text) => el("p", {}, text)));
    const estimates = [...methods, ...(night.stored?.display.others ?? [])];
    byId("estimates").hidden = !estimates.length;
    fill(byId("methods"), estimates, () => lines(estimates));
    const alerts = [...night.alerts.values()].sort((a, b) => b.decided_at - a.decided_at);
    fill(byId("alert-rows"), [!night.stored, alerts], () => night.stored && alertLog(alerts, bed.start));
  }

  #drawLive({ traces, duration_s, start, state }) {
    const length = Number(byId("live-span").value);
    const from = Math.max(0, duration_s - length);
    fill(byId("live-title"), state === "live" ? "Live" : `Last signals, up to ${clock(start + duration_s)}`);
    const [lanes, { events }] = [signalLanes(traces, this.#night), this.#night];
    draw(byId("live-chart"), { from, to: from + length, start, lanes, events });
    byId("ecg-chart").hidden = !traces.ecg;
    if (traces.ecg) {
      draw(byId("ecg-chart"), { from: duration_s - ECG_S, to: duration_s, start, lanes: ecgLanes(traces.ecg) });
    }
  }

  #nightLength() {
    return Math.max(this.#bed.duration_s, SHORTEST_NIGHT_S);
  }

  #drawNight(chosen) {
    const view = { from: 0, to: this.#nightLength(), start: this.#bed.start, leftOut: this.#night.leftOut, chosen };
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
  if (bed.state === "live") return [];
  if (bed.state === "stale") {
    const why = bed.alerts.some(isLoss) ? "" : unseen(bed);
    return [`◆ No data for ${span(bed.age_s)}. What you see is not up to date. ${why}`];
  }
  if (bed.state === "stored") return bed.index?.final ? [] : ["This night was cut short, or is still open."];
  const open = bed.alerts.map(alertTitle).join(", ");
  return [`■ This night ended ${span(bed.age_s)} ago.${open && ` Not resolved by then: ${open}.`}`];
}

function ahiTile(bed) {
  const differs = bed.reviewed && (bed.state === "live" || bed.state === "stale");
  const content = [ahi(bed), differs && el("small", { class: "under" }, "The ward shows the automatic AHI.")];
  return [`AHI (90% interval)${bed.reviewed ? ", reviewed" : ""}`, content];
}

const liveTiles = (bed) => [
  ["SpO2, and 10 min low", oxygen(bed)],
  ["Pulse", value(bed.pulse, "/min")],
  ahiTile(bed),
  ["Last hour; 3 h trend", trend(bed)],
  ["Signal", sensors(bed, false)],
];

const finalTiles = (bed) => [
  ahiTile(bed),
  ...FIGURES.slice(1).map(({ key, label, unit, digits }) => [label, value(bed.index?.[key], unit, digits)]),
];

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
