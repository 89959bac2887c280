// Numbers and times as text. Unknown is a dash, never zero.

import { WORDS } from "./words.js";

export const UNKNOWN = "–";
export const known = (value) => value !== null && value !== undefined;
export const number = (value, digits = 0, unit = "") => (known(value) ? value.toFixed(digits) + unit : UNKNOWN);
export const percent = (share, digits = 0) => number(known(share) ? share * 100 : null, digits, "%");
export const word = (table, key) => (Object.hasOwn(WORDS[table], key) ? WORDS[table][key] : key);
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

const minutes = new Intl.DateTimeFormat([], { hour: "2-digit", minute: "2-digit", hourCycle: "h23" });
const seconds = new Intl.DateTimeFormat([], { timeStyle: "medium", hourCycle: "h23" });
const days = new Intl.DateTimeFormat([], { dateStyle: "medium", timeStyle: "short", hourCycle: "h23" });
const dates = new Intl.DateTimeFormat([], { day: "numeric", month: "short" });

function stamp(format, unix) {
  const moment = new Date(unix * 1000);
  return Number.isNaN(moment.getTime()) ? UNKNOWN : format.format(moment);
}

export const clock = (unix, withSeconds = true) => stamp(withSeconds ? seconds : minutes, unix);
export const date = (unix) => stamp(dates, unix);
export const dateAndClock = (unix) => stamp(days, unix);

export function span(s) {
  if (!known(s)) return UNKNOWN;
  if (s < 120) return `${Math.round(s)} s`;
  const whole = Math.round(s / 60);
  return whole < 60 ? `${whole} min` : `${Math.floor(whole / 60)} h ${whole % 60} min`;
}

export const ago = (s) => (known(s) ? `${span(s)} ago` : "some time ago");

export const eventName = ({ kind, cause, unconfirmed }) =>
  [word("kinds", kind), cause, unconfirmed && "unconfirmed"].filter(Boolean).join(", ");
