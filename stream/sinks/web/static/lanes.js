// Which lanes the bed view's charts have.

import { word } from "./format.js";

const EPOCH_S = 30;
const BREATHING = ["apnea", "hypopnea"];

function vitals(traces, shade) {
  const pulse = ["pulse", "heart_rate"].filter((name) => traces[name]);
  const shown = pulse.find((name) => traces[name].values.some(Boolean)) ?? pulse[0];
  const beat = { height: 48, colour: "pulse", range: [55, 75] };
  return [
    traces.spo2 && { label: "SpO2, %", height: 76, colour: "spo2", trace: traces.spo2, range: [90, 100], shade },
    shown && { label: `${word("roles", shown)}, per minute`, trace: traces[shown], ...beat },
  ];
}

const probabilities = (night) =>
  [...night.epochs].map(([model, epochs]) => ({
    label: `Chance of disturbed breathing, 0–100%: ${word("methods", model)}`,
    height: 22,
    colour: "model",
    bars: [...epochs].map(([onset, p]) => [onset, EPOCH_S, p]),
  }));

export function signalLanes(traces, night) {
  const breathing = ["flow", "thorax", "abdomen"]
    .filter((role) => traces[role])
    .map((role) => ({
      label: word("roles", role),
      height: role === "flow" ? 64 : 38,
      colour: "breath",
      trace: traces[role],
      shade: BREATHING,
    }));
  return [...breathing, ...vitals(traces, ["desaturation"]), ...probabilities(night)].filter(Boolean);
}

export const ecgLanes = (trace) => [{ label: "ECG, last 10 s", height: 64, colour: "pulse", trace }];

export function nightLanes(night) {
  const events = [...night.events.values()];
  const marks = [...BREATHING, "desaturation"]
    .map((kind) => ({
      label: `${word("kinds", kind)}s`,
      height: 12,
      colour: kind,
      bars: events.filter((event) => event.kind === kind).map((event) => [event.onset, event.duration, 1]),
    }))
    .filter((lane) => lane.bars.length);
  const rate = {
    label: "Events per hour, over the last 60 min",
    height: 56,
    colour: "warn",
    range: [0, 15],
    points: night.trend.decided_at.map((time, i) => [time, night.trend.hourly_rate[i]]),
    missing: "Too little signal",
  };
  return [rate, ...marks, ...vitals(night.overview), ...probabilities(night)].filter(Boolean);
}
