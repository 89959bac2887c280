// Which lanes the bed view's charts have.

import { word } from "./format.js";
import { kindColour, kindsWith, needs, roleGroup } from "./vocabulary.js";
import { WORDS } from "./words.js";

const EPOCH_S = 30;

const inGroup = (traces, group) => Object.keys(traces).filter((name) => roleGroup(name) === group);

function vitals(traces) {
  const oxygen = inGroup(traces, "oxygen").map((role) => ({
    label: `${word("roles", role)}, %`,
    group: "oxygen",
    height: 76,
    trace: traces[role],
    range: [90, 100],
    namesBelow: true,
  }));
  const pulses = inGroup(traces, "pulse");
  const role = pulses.find((name) => traces[name].values.some(Boolean)) ?? pulses[0];
  const pulse = { label: `${word("roles", role)}, per minute`, group: "pulse", height: 48, range: [55, 75] };
  return [...oxygen, ...(role ? [{ ...pulse, trace: traces[role] }] : [])].map((lane) => ({ ...lane, colour: lane.group }));
}

// One model leads, as one AHI does: that behind the headline, or else the best one that ran.
function probability({ epochs, leading }) {
  const model = [leading, ...Object.keys(WORDS.methods), ...epochs.keys()].find((name) => epochs.has(name));
  if (!model) return [];
  const bars = [...epochs.get(model)].map(([onset, p]) => [onset, EPOCH_S, p]);
  return [{ label: `Chance of disturbed breathing: ${word("methods", model)}`, height: 22, colour: "model", bars }];
}

export function signalLanes(traces, night) {
  const breathing = inGroup(traces, "breathing").map((role, i) => ({
    label: word("roles", role),
    group: "breathing",
    height: i ? 38 : 64,
    colour: "breathing",
    trace: traces[role],
  }));
  const lanes = [...breathing, ...vitals(traces)].map((lane) => ({ ...lane, shade: [] }));
  // An event lies behind the signals that show it; without those, behind the first lane.
  for (const kind of kindsWith(night.events)) {
    const own = lanes.filter((lane) => lane.group === needs(kind)[0]);
    for (const lane of own.length ? own : lanes.slice(0, 1)) lane.shade.push(kind);
  }
  return [...lanes, ...probability(night)];
}

export const ecgLanes = (trace) => [{ label: "ECG, last 10 s", height: 64, colour: "pulse", trace }];

export function nightLanes(night) {
  const counted = night.events.filter((event) => !event.leftOut);
  const marks = kindsWith(counted)
    .map((kind) => ({
      label: `${word("kinds", kind)}s`,
      height: 12,
      colour: kindColour(kind),
      bars: counted.filter((event) => event.kind === kind).map((event) => [event.onset, event.duration, 1]),
    }))
    .filter((lane) => lane.bars.length);
  const rate = {
    label: `Events per hour, over the last 60 min${night.edits.length ? " (automatic)" : ""}`,
    height: 56,
    colour: "medium",
    range: [0, 15],
    points: night.trend.decided_at.map((time, i) => [time, night.trend.hourly_rate[i]]),
    missing: "Too little signal",
  };
  return [rate, ...marks, ...vitals(night.overview), ...probability(night)];
}
