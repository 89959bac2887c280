// What the engine declares about event kinds, roles and alerts. A plugin's undeclared kind gets defaults.

import { DECLARED } from "./words.js";

const KIND_COLOURS = 6;
const MARKS = { high: "▲", medium: "◆", low: "●" };
const seen = Object.keys(DECLARED.kinds);

const entry = (table, key) => (Object.hasOwn(DECLARED[table], key) ? DECLARED[table][key] : {});

export const PRIORITIES = DECLARED.priorities;
export const mark = (priority) => MARKS[priority];
export const alertUnit = (name) => entry("alerts", name).unit;
export const roleGroup = (role) => entry("roles", role).group;
export const needs = (kind) => entry("kinds", kind).needs ?? [];

// The declared kinds, then any others among these events.
export const kindsWith = (events) => [...new Set([...Object.keys(DECLARED.kinds), ...events.map(({ kind }) => kind)])];

export function kindNumber(kind) {
  if (!seen.includes(kind)) seen.push(kind);
  return seen.indexOf(kind);
}

export const kindColour = (kind) => `kind-${kindNumber(kind) % KIND_COLOURS}`;

// Everything that a reviewer can call an event.
export const TYPES = Object.entries(DECLARED.kinds).flatMap(([kind, { causes }]) =>
  [...causes, null].map((cause) => ({ kind, cause })),
);
