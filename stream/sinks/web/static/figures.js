// A bed's present figures, as both the ward's rows and the bed's tiles show them.

import { el } from "./dom.js";
import { known, number, percent, word } from "./format.js";

const TREND_POINTS = 36;
const HALF_HOUR_POINTS = 6;
// Smaller changes of the hourly rate come and go by chance.
const ARROW_FROM_PER_H = 5;
const SPARK_TOP_PER_H = 30;

export const isUrgent = (alert) => alert.name !== "signal_lost";
export const alertTitle = (alert) => `${isUrgent(alert) ? "▲" : "◆"} ${word("alerts", alert.name)}`;

export const tags = (bed) => [
  bed.simulated && el("span", { class: "tag" }, "Simulated"),
  bed.profile === "child" && el("span", { class: "tag" }, "Child: not validated"),
];

export const value = (amount, unit, digits = 0) => [
  el("span", { class: "value" }, number(amount, digits)),
  known(amount) && " ",
  known(amount) && el("small", { class: "unit" }, unit),
];

export function ahi(bed) {
  const why = bed.withheld ? `Withheld. ${bed.withheld}` : "too little signal";
  if (!known(bed.ahi)) return [value(null), el("small", { class: "under" }, why)];
  const interval = known(bed.ahi_low) ? `(${number(bed.ahi_low)}–${number(bed.ahi_high)})` : "(no interval)";
  const source = el("span", { class: "source" }, `, from ${word("sources", bed.ahi_source)}`);
  return [value(bed.ahi, interval, 1), el("small", { class: "under" }, bed.severity, source)];
}

export function trend(bed) {
  const before = bed.trend.at(-1 - HALF_HOUR_POINTS);
  const change = known(before) && known(bed.hourly_rate) ? bed.hourly_rate - before : 0;
  const arrow = Math.abs(change) < ARROW_FROM_PER_H ? "" : change > 0 ? "↑ rising" : "↓ falling";
  const rate = el("span", {}, value(bed.hourly_rate, "/h"), el("small", { class: "under" }, arrow));
  return el("div", { class: "trend" }, rate, sparkline(bed.trend));
}

function sparkline(rates) {
  const top = Math.max(SPARK_TOP_PER_H, ...rates.filter(known));
  const steps = rates.map((rate, i) => {
    if (!known(rate)) return "";
    const point = `${TREND_POINTS - rates.length + i} ${(19 - (18 * rate) / top).toFixed(1)}`;
    return known(rates[i - 1]) ? `L${point}` : `M${point}h0`;
  });
  const box = { viewBox: `0 0 ${TREND_POINTS} 20`, preserveAspectRatio: "none", "aria-hidden": true };
  return el("svg", { class: "spark", ...box }, el("path", { d: steps.join("") }));
}

// `brief` names only the sensors in trouble, if there are many.
export function sensors(bed, brief) {
  const all = Object.entries(bed.quality);
  const good = all.filter(([, sensor]) => sensor.usable);
  if (brief && bed.state !== "live") return el("span", { class: "sensor" }, "No signal now");
  const sum = brief && good.length > 2;
  const marks = all
    .filter(([, sensor]) => !(sum && sensor.usable))
    .map(([role, { usable, valid_share }]) => {
      const name = word("roles", role);
      const now = !known(usable) ? name : usable ? `✓ ${name}` : `✕ ${name} lost`;
      const share = !brief && known(valid_share) ? ` ${percent(valid_share)}` : "";
      return el("span", { class: usable === false ? "sensor bad" : "sensor" }, now + share);
    });
  return [...marks, sum && el("span", { class: "sensor" }, `✓ ${good.length} signals good`)];
}
