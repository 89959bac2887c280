// A bed's present figures, as both the ward's rows and the bed's tiles show them.

import { el, svg } from "./dom.js";
import { ago, known, number, percent, word } from "./format.js";

const TREND_POINTS = 36;
const HALF_HOUR_POINTS = 6;
// Smaller changes of the hourly rate come and go by chance.
const ARROW_FROM_PER_H = 5;
const SPARK_TOP_PER_H = 30;

export const tags = (bed) => [
  bed.simulated && el("span", { class: "tag" }, "Simulated"),
  bed.profile === "child" && el("span", { class: "tag" }, "Child: not validated"),
  bed.reviewed && el("span", { class: "tag" }, "Reviewed"),
];

export const value = (amount, unit, digits = 0) => [
  el("span", { class: "value" }, number(amount, digits)),
  known(amount) && " ",
  known(amount) && el("small", { class: "unit" }, unit),
];

// SpO2 now and its recent lowest, each coloured by the bed's own alert limits.
export function oxygen({ spo2, spo2_lowest, spo2_limits, last_spo2, last_spo2_age_s }) {
  const reading = (amount, unit, kind = "") => {
    const priority = known(amount) && Object.keys(spo2_limits).find((name) => amount < spo2_limits[name]);
    return el("span", { class: `reading ${kind}`, "data-priority": priority }, number(amount, 0, unit));
  };
  const now = reading(spo2, "", "value");
  const lowest = known(spo2_lowest) && el("small", { class: "under lowest" }, "lowest ", reading(spo2_lowest, "%"));
  if (known(spo2)) return [now, " ", el("small", { class: "unit" }, "%"), lowest];
  const last = known(last_spo2) && ["was ", reading(last_spo2, "%"), `, ${ago(last_spo2_age_s)}`];
  return [now, last && el("small", { class: "under" }, last), lowest];
}

// As exact as the record, whose ends decide the class words: 4.6 shown as 5 would stand beside "normal".
export const interval = ({ ahi_low, ahi_high }) =>
  known(ahi_low) ? `(${number(ahi_low, 1)}–${number(ahi_high, 1)})` : "(no interval)";

export const grade = (index) => [index.severity_words, `, from ${word("sources", index.ahi_source)}`];

export function ahi(bed) {
  const why = bed.withheld ? `Withheld. ${bed.withheld}` : "too little signal";
  if (!known(bed.ahi)) return [value(null), el("small", { class: "under" }, why)];
  return [value(bed.ahi, interval(bed), 1), el("small", { class: "under" }, grade(bed))];
}

// "rising", "falling" or null: how the hourly rate has moved in half an hour.
export function direction(bed) {
  const before = bed.trend.at(-1 - HALF_HOUR_POINTS);
  const change = bed.state === "live" && known(before) && known(bed.hourly_rate) ? bed.hourly_rate - before : 0;
  return Math.abs(change) < ARROW_FROM_PER_H ? null : change > 0 ? "rising" : "falling";
}

export function trend(bed) {
  const arrow = { rising: "↑ rising", falling: "↓ falling" }[direction(bed)];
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
  const box = { viewBox: `0 0 ${TREND_POINTS} 20`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return svg("svg", { class: "spark", ...box }, svg("path", { d: steps.join("") }));
}

// `brief` names only the sensors in trouble, if there are many.
export function sensors(bed, brief) {
  const all = Object.entries(bed.quality);
  const good = all.filter(([, sensor]) => sensor.usable);
  if (bed.state !== "live") return el("span", { class: "sensor" }, "No signal now");
  const sum = brief && good.length > 2;
  const marks = all
    .filter(([, sensor]) => !(sum && sensor.usable))
    .map(([role, { usable, valid_share }]) => {
      const name = word("roles", role);
      const now = usable ? `✓ ${name}` : `✕ ${name} lost`;
      // As the share lost, since "SpO2 98%" would read as a saturation.
      const lost = 1 - (valid_share ?? 1);
      const share = !brief && lost >= 0.01 ? ` (gaps in ${percent(lost)} of the night)` : "";
      return el("span", { class: usable ? "sensor" : "sensor bad" }, now + share);
    });
  return [...marks, sum && el("span", { class: "sensor" }, `✓ ${good.length} signals good`)];
}
