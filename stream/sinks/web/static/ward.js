// The ward view: one row per bed, in the server's order of need.

import { alertTitle, firing, isLoss, showAlerts, unanswered, unseen } from "./alerts.js";
import { address, arrange, byId, el, fill, set } from "./dom.js";
import { ahi, oxygen, sensors, tags, trend, value } from "./figures.js";
import { known, span } from "./format.js";

// Rows that shuffled with every change of a rate could not be read or tapped. Alerts move them at once.
const REORDER_EVERY_MS = 15000;
const CELLS = { name: "", status: "", spo2: "SpO2 %", pulse: "Pulse", ahi: "AHI", rate: "Last hour", signal: "" };

let rows = new Map();
let shown = [];
let ordered = { at: 0, needs: "" };

byId("ward-filter").addEventListener("input", () => showWard(shown));

export function showWard(beds) {
  shown = beds;
  const wanted = byId("ward-filter").value.trim().toLowerCase();
  rows = new Map(beds.map(({ bed }) => [bed, rows.get(bed) ?? newRow(bed)]));
  // Each doubt that an index record states is printed once, below the table, and its rows refer to it.
  const doubts = [...new Set(beds.flatMap((bed) => bed.warnings))];
  for (const bed of beds) {
    const row = rows.get(bed.bed);
    row.hidden = !bed.bed.toLowerCase().includes(wanted);
    if (!row.hidden) showRow(row, bed, bed.warnings.map((text) => doubts.indexOf(text) + 1));
  }
  fill(byId("ward-caveats"), doubts, () => doubts.map((text, i) => el("p", {}, `Note ${i + 1}. ${text}`)));

  const needs = beds.map((bed) => `${bed.bed}/${bed.state}/${bed.priority}/${bed.alerts[0]?.name}`).sort().join();
  if (needs !== ordered.needs || performance.now() - ordered.at > REORDER_EVERY_MS) {
    arrange(byId("ward-rows"), [...rows.values()]);
    ordered = { at: performance.now(), needs };
  }

  const count = (state) => beds.filter((bed) => bed.state === state).length;
  const parts = [`${count("live")} live`];
  if (count("stale")) parts.push(`${count("stale")} not seen`);
  if (count("ended")) parts.push(`${count("ended")} ended`);
  fill(byId("ward-summary"), parts.join(" · "));
  for (const part of ["table", "legend", "filter"]) byId(`ward-${part}`).hidden = !beds.length;
  byId("ward-empty").hidden = [...rows.values()].some((row) => !row.hidden);
  const nobody = "No bed is being watched now. A bed appears with its first sample.";
  fill(byId("ward-empty"), beds.length ? "No bed has that name." : nobody);
}

function newRow(name) {
  const cells = Object.entries(CELLS).map(([cell, label]) => el("td", { class: cell, "data-label": label || null }));
  cells[1].append(el("div"), el("div", { class: "state" }));
  const onclick = ({ target }) => {
    if (!target.closest("a, .answer")) location.hash = address(name);
  };
  return el("tr", { "data-bed": name, onclick }, cells);
}

function showRow(row, bed, notes) {
  const [name, status, spo2, pulse, index, rate, signal] = row.children;
  const answered = bed.priority !== unanswered(bed);
  set(row, { "data-state": bed.state, "data-priority": bed.priority, "data-acknowledged": answered });
  fill(name, [bed.simulated, bed.profile, bed.reviewed], () => [
    el("a", { href: address(bed.bed) }, el("bdi", {}, bed.bed)),
    tags(bed),
  ]);
  showAlerts(status.firstChild, bed, true);
  const state = bed.state === "live" ? known(bed.spo2) : [span(bed.age_s), unseen(bed)];
  fill(status.lastChild, [bed.state, bed.alerts.map(({ name }) => name), state], () => stateOf(bed));
  fill(spo2, [bed.spo2, bed.spo2_lowest, bed.last_spo2, span(bed.last_spo2_age_s)], () => oxygen(bed));
  fill(pulse, bed.pulse, () => value(bed.pulse, "/min"));
  const about = [bed.ahi, bed.ahi_low, bed.ahi_high, bed.severity_words, bed.ahi_source, bed.withheld, notes];
  fill(index, about, () => [
    ahi(bed),
    notes.length && el("small", { class: "under bad", title: bed.warnings.join("\n") }, `See note ${notes.join(", ")}`),
  ]);
  fill(rate, [bed.state, bed.hourly_rate, bed.trend], () => trend(bed));
  fill(signal, [bed.state, bed.quality], () => sensors(bed, true));
}

function stateOf(bed) {
  if (bed.state === "ended") {
    const open = bed.alerts.map(alertTitle).join(", ");
    return [`■ Night ended ${span(bed.age_s)} ago`, open && el("small", {}, `Not resolved by then: ${open}`)];
  }
  if (bed.state === "live") {
    // Without a reading no oxygen alert can fire, so the lack of one says nothing.
    if (!known(bed.spo2)) return !bed.alerts.some(isLoss) && el("small", { class: "bad" }, "Oxygen is not watched");
    return !firing(bed).length && el("small", { class: "calm" }, "No alerts");
  }
  const chip = el("span", { class: "chip", "data-priority": "medium" }, `◆ No data for ${span(bed.age_s)}`);
  return [chip, !bed.alerts.some(isLoss) && el("small", {}, unseen(bed))];
}
