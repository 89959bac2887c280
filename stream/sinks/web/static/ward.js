// The ward view: one row per bed, in the server's order of need.

import { arrange, byId, el, fill } from "./dom.js";
import { ahi, alertTitle, isUrgent, sensors, tags, trend, value } from "./figures.js";
import { clock, span } from "./format.js";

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
  for (const bed of beds) {
    const row = rows.get(bed.bed);
    row.hidden = !bed.bed.toLowerCase().includes(wanted);
    if (!row.hidden) showRow(row, bed);
  }

  const needs = beds.map((bed) => `${bed.bed}/${bed.state}/${bed.alerts[0]?.name}`).sort().join();
  if (needs !== ordered.needs || performance.now() - ordered.at > REORDER_EVERY_MS) {
    arrange(byId("ward-rows"), [...rows.values()]);
    ordered = { at: performance.now(), needs };
  }

  const count = (state) => beds.filter((bed) => bed.state === state).length;
  const parts = [`${count("live")} live`];
  if (count("stale")) parts.push(`${count("stale")} without data`);
  if (count("ended")) parts.push(`${count("ended")} ended`);
  fill(byId("ward-summary"), parts.join(" · "));
  byId("ward-empty").hidden = [...rows.values()].some((row) => !row.hidden);
  fill(byId("ward-empty"), beds.length ? "No bed has that name." : "No beds yet. A bed appears with its first sample.");
  const caveats = [...new Set(beds.map((bed) => bed.caveat).filter(Boolean))];
  fill(byId("ward-caveats"), caveats, () => caveats.map((text) => el("p", {}, text)));
}

const address = (name) => `#${new URLSearchParams({ bed: name })}`;

function newRow(name) {
  const cells = Object.entries(CELLS).map(([cell, label]) =>
    el("td", { class: cell, ...(label && { "data-label": label }) }),
  );
  const row = el("tr", { "data-bed": name }, cells);
  row.addEventListener("click", ({ target }) => {
    if (!target.closest("a")) location.hash = address(name);
  });
  return row;
}

function showRow(row, bed) {
  const [name, status, spo2, pulse, index, rate, signal] = row.children;
  const firing = bed.state === "ended" ? [] : bed.alerts;
  const level = firing.some(isUrgent) ? "urgent" : firing.length || bed.state === "stale" ? "warn" : "";
  if (row.dataset.state !== bed.state) row.dataset.state = bed.state;
  if (row.dataset.level !== level) row.dataset.level = level;
  fill(name, [bed.simulated, bed.profile], () => [
    el("a", { href: address(bed.bed) }, el("bdi", {}, bed.bed)),
    tags(bed),
  ]);
  fill(status, [bed.state, bed.alerts, bed.state === "live" || span(bed.age_s)], () => statusOf(bed));
  fill(spo2, bed.spo2, () => value(bed.spo2, "%"));
  fill(pulse, bed.pulse, () => value(bed.pulse, "/min"));
  fill(index, [bed.ahi, bed.ahi_low, bed.ahi_high, bed.severity, bed.ahi_source, bed.withheld], () => ahi(bed));
  fill(rate, [bed.hourly_rate, bed.trend], () => trend(bed));
  fill(signal, [bed.state, bed.quality], () => sensors(bed, true));
}

function statusOf(bed) {
  if (bed.state === "ended") {
    const open = bed.alerts.map(alertTitle).join(", ");
    return [`■ Night ended ${span(bed.age_s)} ago`, open && el("small", {}, `Not resolved by then: ${open}`)];
  }
  const chips = bed.alerts.map((alert) =>
    el("span", { class: isUrgent(alert) ? "chip urgent" : "chip", "data-alert": alert.name }, alertTitle(alert)),
  );
  if (bed.state === "stale") chips.push(el("span", { class: "chip" }, `◆ No data for ${span(bed.age_s)}`));
  if (!chips.length) return el("small", { class: "calm" }, "No alerts");
  const [first] = bed.alerts;
  const said = first && `${clock(bed.start + first.decided_at, false)} · ${first.message}`;
  return [chips, said && el("small", { class: "said", title: said }, said)];
}
