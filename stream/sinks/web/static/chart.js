// Lanes stacked over one time axis, on a canvas. Times are seconds of the night.
//
// A lane has a `label`, a `height`, a `colour` (a variable of the style sheet), and one of:
//   trace: {start_s, rate_hz, values}, with null for a gap      points: [[time, value]]
//   bars:  [[onset, duration, share of the height]], over a baseline that marks where there is a value
// `range: [low, high]` is the least that its axis covers, and `shade` lists the kinds of event behind it.
// `leftOut` holds {onset, duration, label} for each stretch that a reviewer took out of the night.

import { clock, eventName, known, word } from "./format.js";
import { kindColour, kindNumber } from "./vocabulary.js";

const GUTTER = 32;
const LABEL = 20;
const AXIS = 20;
// A pointer that moves less than this has clicked.
const DRAG_PX = 5;
// By the kind's number: solid, striped, dotted, dashed.
const PATTERNS = [null, [], [1.5, 6], [5, 4]];
const TICKS_S = [1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400];

const theme = getComputedStyle(document.documentElement);
const colourOf = (name) => theme.getPropertyValue(`--${name}`).trim();

export function draw(canvas, { from, to, start, lanes, events = [], leftOut = [], chosen = null }) {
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
    pen.fillStyle = colourOf("lane");
    pen.fillRect(GUTTER, top, width - GUTTER, lane.height);
    const behind = visible.filter((event) => lane.shade?.includes(event.kind));
    for (const event of behind) shade(view, event, top, lane.height);
    pen.strokeStyle = pen.fillStyle = colourOf(lane.colour);
    if (lane.bars) bars(view, lane.bars, top, lane.height);
    else line(view, y.points, y.of);
    for (const event of behind) if (!named.has(event)) name(view, event, top, lane.height, lane.namesBelow);
    for (const event of behind) named.add(event);
    pen.restore();
    top += lane.height;
  }
  for (const stretch of leftOut) veil(view, stretch, top);
  if (chosen) outline(view, chosen, top);
}

// Follows clicks and drags on a canvas that is drawn over `range()`. `onPick` gets {onset} for a click
// and {onset, duration} for a drag, and whether the pointer has been lifted.
export function picking(canvas, range, onPick) {
  let downX = null;
  const timeAt = (offsetX) => {
    const [from, to] = range();
    return from + Math.min(Math.max(0, offsetX - GUTTER) / (canvas.clientWidth - GUTTER), 1) * (to - from);
  };
  const pick = ({ offsetX }, done) => {
    if (downX === null) return;
    const [onset, end] = [Math.min(downX, offsetX), Math.max(downX, offsetX)].map((x) => Math.round(timeAt(x)));
    if (Math.abs(offsetX - downX) >= DRAG_PX) onPick({ onset, duration: Math.max(end - onset, 1) }, done);
    else if (done) onPick({ onset }, done);
    if (done) downX = null;
  };
  canvas.onpointerdown = ({ offsetX, pointerId, button }) => {
    if (button) return;
    downX = offsetX;
    canvas.setPointerCapture(pointerId);
  };
  canvas.onpointermove = (event) => pick(event, false);
  canvas.onpointerup = (event) => pick(event, true);
  canvas.onpointercancel = () => (downX = null);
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
function shade({ pen, x }, { kind, onset, duration, leftOut }, top, height) {
  const [left, right] = [x(onset), x(onset + duration)];
  const pattern = leftOut ? null : PATTERNS[kindNumber(kind) % PATTERNS.length];
  pen.save();
  pen.beginPath();
  pen.rect(left, top, right - left, height);
  pen.clip();
  pen.fillStyle = pen.strokeStyle = colourOf(leftOut ? "dim" : kindColour(kind));
  pen.globalAlpha = pattern || leftOut ? 0.08 : 0.24;
  pen.fill();
  pen.globalAlpha = 0.3;
  pen.beginPath();
  for (let at = Math.max(left, 0) - height; at < right && pattern; at += 8) {
    pen.moveTo(at, top + height);
    pen.lineTo(at + height, top);
  }
  pen.setLineDash(pattern ?? []);
  pen.stroke();
  pen.restore();
}

function name({ pen, x }, event, top, height, below) {
  const left = Math.max(x(event.onset), GUTTER) + 3;
  const room = x(event.onset + event.duration) - left;
  const short = word("kinds", event.kind);
  const label = [eventName(event), short, short[0]].find((words) => pen.measureText(words).width < room);
  if (!label) return;
  const [y, wide] = [below ? top + height - 4 : top + 11, pen.measureText(label).width];
  pen.fillStyle = `${colourOf("panel")}c0`;
  pen.fillRect(left - 3, y - 11, wide + 6, 15);
  text(pen, label, left, y, event.leftOut ? "dim" : kindColour(event.kind));
  if (event.leftOut) pen.fillRect(left, y - 4, wide, 1);
}

function veil({ pen, x, from, to }, { onset, duration, label }, bottom) {
  const [left, right] = [x(Math.max(onset, from)), x(Math.min(onset + duration, to))];
  if (right <= left) return;
  pen.fillStyle = `${colourOf("dim")}40`;
  pen.fillRect(left, LABEL, right - left, bottom - LABEL);
  if (pen.measureText(label).width + 6 < right - left) text(pen, label, right - 3, LABEL + 11, "text", "right");
}

function outline({ pen, x, from, to }, { onset, duration = 0 }, bottom) {
  if (onset > to || onset + duration < from) return;
  pen.strokeStyle = colourOf("text");
  pen.lineWidth = 1;
  pen.setLineDash([4, 4]);
  const left = Math.max(x(onset), GUTTER);
  pen.strokeRect(left, LABEL, Math.max(1, x(onset + duration) - left), bottom - LABEL);
}
