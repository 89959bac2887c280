// A bed's firing alerts, with what is true now and the buttons that answer them.

import { el, fill, mirror, set } from "./dom.js";
import { change } from "./feed.js";
import { direction } from "./figures.js";
import { ago, clock, known, number, word } from "./format.js";
import { alertUnit, mark, PRIORITIES } from "./vocabulary.js";
import { DECLARED } from "./words.js";

const UNSEEN_S = 90;
const SNOOZES_S = [300, 900, 1800, 3600];

export const alertTitle = (alert) => `${mark(alert.priority) ?? ""} ${word("alerts", alert.name)}`.trim();
export const highest = (priorities) => PRIORITIES.find((priority) => priorities.includes(priority)) ?? null;
export const firing = (bed) => (bed.state === "ended" ? [] : bed.alerts);

// The highest priority that still calls for someone. So does a bed long unseen that no alert speaks for.
export function unanswered(bed) {
  const open = firing(bed).filter((alert) => !alert.acknowledged);
  const spokenFor = firing(bed).some((alert) => isLoss(alert) || DECLARED.alerts[alert.name]?.ward_wide);
  const missed = bed.state === "stale" && bed.age_s >= UNSEEN_S && !spokenFor;
  return highest([...open.map((alert) => alert.priority), missed && "medium"]);
}

// `brief` leaves out an alert's own message where the present says more, and repeats nothing.
export function showAlerts(parent, bed, brief) {
  const create = ({ name }) =>
    el("div", { class: "alert", "data-alert": name }, ["chip", "answer", "said"].map((part) => el("span", { class: part })));
  const told = new Set();
  mirror(parent, firing(bed), (alert) => alert.name, create, (node, alert) => {
    const [chip, answer, said] = node.children;
    set(node, { "data-priority": alert.priority, "data-acknowledged": alert.acknowledged });
    fill(chip, alertTitle(alert));
    fill(answer, [bed.bed, alert.id, alert.acknowledged, alert.acknowledged_until], () => answers(bed, alert));
    const current = present(bed, alert);
    const now = !told.has(current) && current;
    told.add(current);
    const past = !(brief && current) && `At ${clock(bed.start + alert.decided_at, false)}: ${alert.message}`;
    fill(said, [now, past], () => (now || past) && el("small", {}, now && el("span", { class: "now" }, now), past));
  });
}

export const isLoss = (alert) => "cause" in alert;

// A record's message tells how things stood when it fired. This tells how they stand.
function present(bed, alert) {
  if (isLoss(alert)) return unseen(bed);
  if (alert.name.startsWith("spo2_")) {
    if (!known(bed.spo2)) return `SpO2 cannot be seen now. ${lastReading(bed)}`;
    const [now, lowest] = [number(bed.spo2), number(bed.spo2_lowest)];
    return `SpO2 is ${now}% now${lowest === now ? "" : `, and was ${lowest}% in the last 10 min`}.`;
  }
  if (alertUnit(alert.name) !== "events/h") return null;
  const current = bed.state === "live" && known(bed.hourly_rate);
  if (!current) return "The rate is unknown now.";
  const turn = { rising: ", and rising", falling: ", but falling now" }[direction(bed)] ?? "";
  return `About ${number(bed.hourly_rate)} events an hour lately${turn}.`;
}

const lastReading = ({ spo2, last_spo2, last_spo2_age_s }) =>
  !known(spo2) && known(last_spo2) ? `The last SpO2 was ${number(last_spo2)}%, ${ago(last_spo2_age_s)}.` : "";

// Why a bed cannot be seen, and what was seen last.
export const unseen = (bed) => [bed.unseen, lastReading(bed)].filter(Boolean).join(" ");

function answers({ bed }, { name, id, priority, acknowledged, acknowledged_until }) {
  // With the id, a tap meant for one alert cannot answer a worse one that has just replaced it.
  const send = (method, more) => change("ack", { bed, name, id, ...more }, method);
  const button = (text, method) => el("button", { class: "small", onclick: () => send(method) }, text);
  if (acknowledged) {
    const at = (time) => clock(Date.parse(time) / 1000, false);
    const until = acknowledged_until ? `, quiet until ${at(acknowledged_until)}` : "";
    return [el("small", {}, `✓ Acknowledged ${at(acknowledged)}${until}`), button("Undo", "DELETE")];
  }
  const onchange = async ({ target }) => {
    await send("POST", { snooze_s: target.value });
    target.value = "";
  };
  const snooze = el(
    "select",
    { class: "small", "aria-label": "Snooze", onchange },
    el("option", { value: "", hidden: "" }, "Snooze"),
    SNOOZES_S.map((seconds) => el("option", { value: seconds }, `${seconds / 60} min`)),
  );
  return [button("Acknowledge", "POST"), priority !== "high" && snooze];
}
