// Lanes stacked over one time axis, on a canvas. Times are seconds of the night.
//
// A lane has a `label`, a `height`, a `colour` (a variable of the style sheet), and one of:
//   trace: {start_s, rate_hz, values}, with null for a gap      points: [[time, value]]
//   bars:  [[onset, duration, share of the height]], over a baseline that marks where there is a value
// `range: [low, high]` is the least that its axis covers, and `shade` lists the kinds of event behind it.

import { clock, eventName, known } from "./format.js";

const GUTTER = 32;
const LABEL = 20;
const AXIS = 20;
const TICKS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

const theme = getComputedStyle(document.documentElement);
const colourOf = (name) => theme.getPropertyValue(`--${name}`).trim();

export function draw(canvas, { from, to, start, lanes, events = [], chosen = null }) {
  const width = canvas.clientWidth;
  const height = lanes.reduce((sum, lane) => sum + LABEL + lane.height, AXIS);
  canvas.style.height = `${height}px`;
  canvas.width = Math.round(width * devicePixelRatio);
  canvas.height = Math.round(height * devicePixelRatio);
  if (width <= GUTTER) return;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  const view = { pen, from, to, width, x: (time) => GUTTER + ((time - from) / (to - from)) * (width - GUTTER) };
  const visible = events.filter((event) => event.onset < to && event.onset + event.duration > from);

  timeAxis(view, start, height);
  const named = new Set();
  let top = 0;
  for (const lane of lanes) {
    top += LABEL;
    text(pen, lane.label, GUTTER, top - 4, "text");
    const y = scale(view, lane, top);
    pen.save();
    pen.beginPath();
    pen.rect(GUTTER, top - 1, width - GUTTER, lane.height + 2);
    pen.clip();
    pen.fillStyle = "#ffffff06";
    pen.fillRect(GUTTER, top, width - GUTTER, lane.height);
    const behind = visible.filter((event) => lane.shade?.includes(event.kind));
    for (const event of behind) shade(view, event, top, lane.height);
    pen.strokeStyle = pen.fillStyle = colourOf(lane.colour);
    if (lane.bars) bars(view, lane.bars, top, lane.height);
    else line(view, y.points, y.of);
    for (const event of behind) if (!named.has(event)) name(view, event, top, lane.height);
    for (const event of behind) named.add(event);
    pen.restore();
    top += lane.height;
  }
  if (chosen) outline(view, chosen, top);
}

// The time under a pointer, on a canvas that was drawn from `from` to `to`.
export function timeAt(canvas, offsetX, from, to) {
  return from + (Math.max(0, offsetX - GUTTER) / (canvas.clientWidth - GUTTER)) * (to - from);
}

function text(pen, words, x, y, colour, align = "left") {
  pen.fillStyle = colourOf(colour);
  pen.textAlign = align;
  pen.fillText(words, x, y);
}

function timeAxis({ pen, from, to, width, x }, start, height) {
  const least = ((to - from) * 64) / (width - GUTTER);
  const step = TICKS_S.find((seconds) => seconds >= least) ?? Math.ceil(least / 86400) * 86400;
  const local = start - new Date(start * 1000).getTimezoneOffset() * 60;
  for (let time = Math.ceil((local + from) / step) * step - local; time <= to; time += step) {
    pen.fillStyle = colourOf("line");
    pen.fillRect(Math.round(x(time)), LABEL, 1, height - AXIS - LABEL + 3);
    const label = clock(Math.round(start + time), step < 60);
    if (x(time) + pen.measureText(label).width / 2 < width) text(pen, label, x(time), height - 4, "dim", "center");
  }
}

function scale({ pen, from, to }, lane, top) {
  if (lane.bars) return null;
  let points = lane.points;
  if (lane.trace) {
    const { start_s, rate_hz, values } = lane.trace;
    points = values.map((value, i) => [start_s + i / rate_hz, value]);
  }
  points = points.filter(([time]) => time >= from - 1 && time <= to + 1);
  let [low, high] = lane.range ?? [Infinity, -Infinity];
  for (const [, value] of points) {
    if (known(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  }
  if (lane.range) {
    [low, high] = [Math.floor(low / 5) * 5, Math.ceil(high / 5) * 5];
    text(pen, high, GUTTER - 5, top + 9, "dim", "right");
    text(pen, low, GUTTER - 5, top + lane.height, "dim", "right");
  }
  if (!points.some(([, value]) => known(value))) {
    text(pen, lane.missing ?? "No usable signal", GUTTER + 8, top + lane.height / 2 + 4, "dim");
  }
  const share = (value) => (high > low ? (value - low) / (high - low) : 0.5);
  return { points, of: (value) => top + lane.height * (1 - share(value)) };
}

function line({ pen, x }, points, y) {
  pen.lineWidth = points.length > 900 ? 1 : 1.5;
  pen.lineJoin = pen.lineCap = "round";
  pen.beginPath();
  points.forEach(([time, value], i) => {
    if (!known(value)) return;
    if (!known(points[i - 1]?.[1])) pen.moveTo(x(time) - 0.1, y(value));
    pen.lineTo(x(time), y(value));
  });
  pen.stroke();
}

function bars({ pen, x }, all, top, height) {
  pen.globalAlpha = 0.75;
  pen.beginPath();
  for (const [onset, duration, share] of all) {
    if (!known(share)) continue;
    const wide = x(onset + duration) - x(onset);
    const tall = Math.max(1, share * height);
    pen.rect(x(onset), top + height - tall, wide > 8 ? wide - 1 : Math.max(wide, 0.7), tall);
  }
  pen.fill();
}

// Each kind has a pattern and a name of its own, besides its colour.
function shade({ pen, x }, { kind, onset, duration }, top, height) {
  const [left, right] = [x(onset), x(onset + duration)];
  pen.save();
  pen.beginPath();
  pen.rect(left, top, right - left, height);
  pen.clip();
  pen.fillStyle = pen.strokeStyle = colourOf(kind);
  pen.globalAlpha = kind === "apnea" ? 0.24 : 0.08;
  pen.fill();
  pen.globalAlpha = 0.3;
  pen.beginPath();
  for (let at = Math.max(left, 0) - height; at < right && kind !== "apnea"; at += 8) {
    pen.moveTo(at, top + height);
    pen.lineTo(at + height, top);
  }
  pen.setLineDash(kind === "hypopnea" ? [] : [1.5, 6]);
  pen.stroke();
  pen.restore();
}

function name({ pen, x }, event, top, height) {
  const left = Math.max(x(event.onset), GUTTER) + 3;
  const fits = pen.measureText(eventName(event)).width < x(event.onset + event.duration) - left;
  const y = event.kind === "desaturation" ? top + height - 4 : top + 11;
  const label = fits ? eventName(event) : event.kind[0].toUpperCase();
  pen.fillStyle = `${colourOf("page")}c0`;
  pen.fillRect(left - 3, y - 11, pen.measureText(label).width + 6, 15);
  text(pen, label, left, y, event.kind);
}

function outline({ pen, x }, { onset, duration = 0 }, bottom) {
  pen.strokeStyle = colourOf("text");
  pen.lineWidth = 1;
  pen.setLineDash([4, 4]);
  pen.strokeRect(x(onset), LABEL, Math.max(1, x(onset + duration) - x(onset)), bottom - LABEL);
}
