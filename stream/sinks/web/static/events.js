// The table of a night's events.

import { byId, el, fill, mirror, set } from "./dom.js";
import { clock, eventName, known, number, word } from "./format.js";
import { kindsWith, needs, roleGroup } from "./vocabulary.js";

const SENSORS = { breathing: "breathing sensors", oxygen: "an oximeter" };

// The events of the kind chosen above the table, oldest first.
export function listed(night) {
  const kind = byId("event-kind").value;
  return night.events.filter((event) => !kind || event.kind === kind);
}

export function showEvents(night, bed, viewer) {
  const kinds = kindsWith(night.events);
  const option = (kind) => el("option", { value: kind }, kind ? `${word("kinds", kind)}s` : "All kinds");
  mirror(byId("event-kind"), ["", ...kinds], String, option);
  const events = listed(night).reverse();
  mirror(byId("event-rows"), events, (event) => event.id, () => el("tr"), (row, event) => {
    const current = event.id === viewer.chosen?.id && "true";
    set(row, { "data-kind": event.kind, "data-left-out": event.leftOut, "aria-current": current });
    row.onclick = () => viewer.choose(event);
    fill(row, [event.kind, event.cause, event.review], () => cells(event, bed.start));
  });
  byId("event-empty").hidden = events.length > 0;
  const wanted = byId("event-kind").value;
  fill(byId("event-empty"), night.stored ? whyEmpty(wanted ? [wanted] : kinds, night.stored.index) : "Loading…");
}

function cells(event, start) {
  const drop = known(event.spo2_drop) && el("small", {}, ` (−${number(event.spo2_drop)})`);
  return [
    el("button", {}, clock(start + event.onset)),
    number(event.duration, 0, " s"),
    [eventName(event), event.review && el("span", { class: "tag" }, event.review)],
    [number(event.spo2_nadir, 0, "%"), drop],
    number(event.pulse),
  ].map((cell) => el("td", {}, cell));
}

// An empty table must not read as a quiet night when the sensors could not have shown an event.
function whyEmpty(kinds, index) {
  if (!index) return "There is too little signal yet.";
  const groups = Object.keys(index.quality ?? {}).filter((role) => index.quality[role] > 0).map(roleGroup);
  const lacking = kinds.map((kind) => needs(kind).filter((group) => !groups.includes(group)));
  const sensors = [...new Set(lacking.flat())].map((group) => SENSORS[group] ?? group).join(" or ");
  if (lacking.every((each) => each.length)) return `These cannot be seen without usable signal from ${sensors}.`;
  return `None found in the usable signal.${sensors && ` Some kinds cannot be seen without ${sensors}.`}`;
}
