// Stored nights: one bed's trend and table, and the page that lists every bed's.

import { address, byId, el, fill, mirror, set } from "./dom.js";
import { change, request } from "./feed.js";
import { grade, interval, tags } from "./figures.js";
import { counted, dateAndClock, known, number } from "./format.js";
import { FIGURES, plots } from "./trend.js";
import { DECLARED } from "./words.js";

const RELOAD_EVERY_MS = 30000;
const OPEN_BEDS = 5;
const LISTED_BEDS = 100;
const FOLLOWED = [...FIGURES.flatMap(({ key, ends = [] }) => [key, ...ends]), "ahi_source", "ahi_note", "severity_words"];

export class Nights {
  node = el("div", { class: "nights" });
  #problem = el("p", { class: "notice", hidden: "" });
  #nights = [];
  #plots = el("div");
  #rows = el("tbody");

  constructor(bed) {
    this.bed = bed;
    const titles = ["Night", "AHI (90% interval)", ...FIGURES.slice(1).map(({ short }) => short), "Note"];
    const head = el("thead", {}, el("tr", {}, titles.map((title) => el("th", {}, title))));
    this.node.append(this.#problem, this.#plots, el("div", { class: "scroll" }, el("table", {}, head, this.#rows)));
  }

  // `current` is the id of the night that the page is about.
  async load(current = this.current) {
    this.current = current;
    const nights = await request("nights", { bed: this.bed }).catch((error) => {
      fill(this.#problem, `◆ The stored nights could not be loaded. ${error.message}`);
    });
    this.#problem.hidden = Boolean(nights);
    if (!nights) return;
    // They come in the order of arrival, and files may have been brought in at any time.
    this.#nights = nights.sort((a, b) => a.start - b.start);
    this.#show();
  }

  // The list is loaded seldom, but a night in progress must read the same here as in the rest of its page.
  follow(id, index) {
    const night = this.#nights.find((each) => each.night === id);
    if (!night) return;
    for (const key of FOLLOWED) night[key] = index[key] ?? null;
    this.#show();
  }

  #show() {
    const nights = this.#nights;
    fill(this.#plots, nights, () => plots(nights));
    const create = (night) => this.#newRow(night);
    mirror(this.#rows, [...nights].reverse(), ({ night }) => night, create, (row, night) => this.#showRow(row, night));
  }

  #newRow({ bed, night, start }) {
    const onchange = async ({ target }) => {
      target.classList.add("unsaved"); // Keeps the text until the list has it too.
      const saved = await change("note", { bed, night }, "POST", { text: target.value });
      if (saved) await this.load();
      target.classList.toggle("unsaved", !saved);
    };
    const about = { "aria-label": `Note for ${dateAndClock(start)}`, placeholder: "Add a note" };
    const note = el("input", { ...about, maxlength: DECLARED.note_length, dir: "auto", onchange });
    const figures = FIGURES.slice(1).map(({ short }) => el("td", { "data-label": short }));
    const cell = (name, content) => el("td", { class: name }, content);
    return el("tr", {}, cell("when"), cell("index"), figures, cell("note", note));
  }

  #showRow(row, night) {
    const [when, index, ...rest] = set(row, { "aria-current": night.night === this.current && "true" }).children;
    fill(when, night, () => [
      el("a", { href: address(night.bed, night.night) }, dateAndClock(night.start)),
      night.state !== "ended" && el("span", { class: "tag" }, night.state),
      tags(night),
    ]);
    fill(index, night, () => [
      el("strong", {}, number(night.ahi, 1)),
      known(night.ahi) && el("small", {}, ` ${interval(night)} `, grade(night)),
      night.ahi_note && el("small", { class: "under bad" }, night.ahi_note),
    ]);
    FIGURES.slice(1).forEach(({ key, digits, unit }, i) => fill(rest[i], number(night[key], digits, unit)));
    const note = row.querySelector("input");
    if (note !== document.activeElement && !note.classList.contains("unsaved")) note.value = night.note ?? "";
  }
}

let beds = [];
let loadedAt = -Infinity;
const shown = new WeakMap();

byId("history-filter").addEventListener("input", list);

// Call it every few seconds: it reloads when that is due.
export async function showHistory(visible) {
  byId("history").hidden = !visible;
  if (!visible) loadedAt = -Infinity;
  if (!visible || performance.now() - loadedAt < RELOAD_EVERY_MS) return;
  loadedAt = performance.now();
  try {
    beds = await request("beds");
  } catch (error) {
    loadedAt = -Infinity;
    return fill(byId("history-summary"), `◆ They could not be loaded. ${error.message}`);
  }
  for (const panel of byId("history-beds").children) if (panel.open) shown.get(panel)?.load();
  list();
}

function list() {
  const wanted = byId("history-filter").value.trim().toLowerCase();
  const found = beds.filter(({ bed }) => bed.toLowerCase().includes(wanted));
  const nights = found.reduce((sum, bed) => sum + bed.nights, 0);
  const more = found.length > LISTED_BEDS ? ` The ${LISTED_BEDS} most recent beds are listed: search for another.` : "";
  const summary = `${counted(nights, "night")} of ${counted(found.length, "bed")}.${more}`;
  fill(byId("history-summary"), beds.length ? summary : "None yet.");
  byId("history-filter").hidden = beds.length < 2;
  const create = (bed) => newPanel(bed.bed, found.indexOf(bed) < OPEN_BEDS);
  mirror(byId("history-beds"), found.slice(0, LISTED_BEDS), ({ bed }) => bed, create, (panel, bed) =>
    fill(panel.firstChild, bed, () => [
      el("strong", {}, el("bdi", {}, bed.bed)),
      el("small", {}, `${counted(bed.nights, "night")}, latest ${dateAndClock(bed.latest_start)}`),
    ]),
  );
}

function newPanel(bed, open) {
  const nights = new Nights(bed);
  const ontoggle = ({ target }) => target.open && nights.load();
  const panel = el("details", { class: "panel", "data-stored": bed, open, ontoggle }, el("summary"), nights.node);
  shown.set(panel, nights);
  return panel;
}
