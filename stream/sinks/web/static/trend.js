// A bed's figures from night to night, as small plots with the median of the recent ones.

import { address, el, svg } from "./dom.js";
import { counted, date, known, number } from "./format.js";

const PLOTTED_NIGHTS = 60;
const MEDIAN_NIGHTS = 7;
const NOTE_LETTERS = 14;
// With less usable signal than this, the report too warns that a night may not be typical.
const SHORT_NIGHT_H = 4;

// `range` is the least that the axis covers.
export const FIGURES = [
  { key: "ahi", label: "AHI, with its 90% interval", digits: 1, range: [0, 10], ends: ["ahi_low", "ahi_high"] },
  { key: "odi3", label: "Dips an hour (ODI3)", short: "ODI3", digits: 1, range: [0, 10] },
  { key: "t90", label: "Time under 90%", short: "Under 90%", digits: 1, unit: "%", range: [0, 5] },
  { key: "spo2_nadir", label: "Lowest SpO2", short: "Lowest", digits: 0, unit: "%", range: [85, 100] },
  { key: "valid_hours", label: "Usable hours", short: "Hours", digits: 1, range: [0, 10] },
];

const over = (night) => night.state !== "in progress";

function median(values) {
  const sorted = values.filter(known).sort((a, b) => a - b);
  const middle = (sorted.length - 1) / 2;
  return sorted.length ? (sorted[Math.floor(middle)] + sorted[Math.ceil(middle)]) / 2 : null;
}

// `nights` are oldest first.
export function plots(nights) {
  if (nights.length < 2) return el("p", { class: "hint first-night" }, "A trend appears with the second night.");
  const shown = nights.slice(-PLOTTED_NIGHTS);
  const recent = nights.filter((night) => over(night) && known(night.ahi)).slice(-MEDIAN_NIGHTS);
  const methods = new Set(shown.map((night) => night.ahi_source).filter(Boolean));
  const hints = [
    recent.length && `Medians, the dashed lines, are of ${counted(recent.length, "finished night")}: the latest with an AHI.`,
    shown.some(partial) && `A hollow dot is a night under ${SHORT_NIGHT_H} h, or still going on.`,
    methods.size > 1 && "These nights' AHIs come from different methods, so a change may be the method's.",
  ];
  return [
    el("div", { class: "plots" }, FIGURES.map((figure) => plot(figure, shown, recent))),
    el("p", { class: "hint" }, hints.filter(Boolean).join(" ")),
  ];
}

const partial = (night) => !over(night) || night.valid_hours < SHORT_NIGHT_H;

// The start of a note, where no other is near enough to be written over.
function noteMark(nights, i) {
  const crowded = nights.some((night, k) => k !== i && night.note && Math.abs(k - i) < nights.length * 0.4);
  const letters = [...nights[i].note];
  return crowded ? "✎" : letters.slice(0, NOTE_LETTERS).join("") + (letters.length > NOTE_LETTERS ? "…" : "");
}

function plot({ key, label, digits, unit = "", range, ends = [] }, nights, recent) {
  const values = nights.flatMap((night) => [key, ...ends].map((name) => night[name])).filter(known);
  const [low, high] = [Math.floor(Math.min(range[0], ...values) / 5) * 5, Math.ceil(Math.max(range[1], ...values) / 5) * 5];
  // In percent, so that the plot fills its box at any width and its text keeps its size.
  const x = (i) => `${((i + 0.5) / nights.length) * 100}%`;
  const y = (amount) => `${((high - amount) / (high - low)) * 100}%`;
  const level = (amount, kind) => svg("line", { class: kind, x1: 0, x2: "100%", y1: y(amount), y2: y(amount) });
  const upright = (i, from, to, kind) => svg("line", { class: kind, x1: x(i), x2: x(i), y1: y(from), y2: y(to) });
  const middle = median(recent.map((night) => night[key]));

  const axis = [low, high].map((amount) => [
    level(amount),
    svg("text", { x: -5, y: y(amount), dy: 4, "text-anchor": "end" }, String(amount)),
  ]);
  const dates = [[nights[0], 0, "start"], [nights.at(-1), "100%", "end"]].map(([night, at, anchor]) =>
    svg("text", { x: at, y: "100%", dy: 15, "text-anchor": anchor }, date(night.start)),
  );
  const dots = nights.map((night, i) => {
    const said = [`${date(night.start)}: ${number(night[key], digits, unit)}`, night.note].filter(Boolean).join(" · ");
    const dot = known(night[key])
      ? svg("circle", { cx: x(i), cy: y(night[key]), r: ends.length ? 4 : 2.5, class: partial(night) && "partial" })
      : svg("text", { x: x(i), y: "50%", "text-anchor": "middle" }, number(null));
    const anchor = i < nights.length * 0.2 ? "start" : i >= nights.length * 0.8 ? "end" : "middle";
    const place = { x: x(i), y: 0, dy: -3, "text-anchor": anchor };
    const noted = ends.length && night.note && svg("text", place, noteMark(nights, i));
    return svg(
      "a",
      { href: address(night.bed, night.night), tabindex: -1 },
      svg("title", {}, said),
      noted && [noted, upright(i, low, high, "noted")],
      known(night[ends[0]]) && upright(i, night[ends[0]], night[ends[1]], "interval"),
      dot,
    );
  });
  const caption = el("figcaption", {}, el("span", {}, label), el("strong", {}, `median ${number(middle, digits, unit)}`));
  const picture = svg("svg", { "aria-hidden": "true" }, axis, dates, known(middle) && level(middle, "median"), dots);
  return el("figure", { class: "plot", "data-figure": key }, caption, el("div", {}, picture));
}
