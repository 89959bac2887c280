// Correcting a night: the buttons and keys of the event viewer, and the list of what was done.

import { byId, el, fill } from "./dom.js";
import { clock, eventName, span } from "./format.js";
import { needs, TYPES } from "./vocabulary.js";

const DAY_S = 86400;
// The length offered for a new event at a chosen moment.
const USUAL_EVENT_S = 15;

const typeOptions = () => TYPES.map((type, i) => el("option", { value: i }, eventName(type)));
byId("edit-kind").append(...typeOptions());
byId("edit-retype").append(el("option", { value: "", hidden: "" }, "Change type to…"), ...typeOptions());

export class Editor {
  #start;
  #shown;
  // Each edit waits for the one before, so that quick keys act on what is really there.
  #queue = Promise.resolve();

  constructor(night, viewer) {
    Object.assign(this, { night, viewer });
    const actions = {
      reject: this.#rejectOrRestore,
      add: this.#add,
      exclude: this.#exclude,
      "lights-off": ({ onset }) => night.edit({ op: "lights", ...night.lights, off: onset }),
      "lights-on": ({ onset }) => night.edit({ op: "lights", ...night.lights, on: onset }),
    };
    for (const [name, action] of Object.entries(actions)) byId(`edit-${name}`).onclick = () => this.#run(action);
    byId("edit-retype").onchange = ({ target }) => {
      const type = TYPES[target.value];
      this.#run(({ id }) => night.edit({ op: "retype", event: id, ...type }));
      target.value = "";
      target.blur(); // The arrow keys step through events again.
    };
    byId("edit-onset").onchange = byId("edit-duration").onchange = () => this.#takeStretch();
  }

  onKey(event) {
    const { viewer } = this;
    const typing = event.target.closest?.("input, select, dialog");
    const undoing = (event.ctrlKey || event.metaKey) && event.key === "z";
    if (typing || ((event.ctrlKey || event.metaKey || event.altKey) && !undoing)) return;
    const move = (direction) => () => (event.shiftKey ? viewer.pan(direction) : viewer.step(direction));
    const edit = (action) => () => event.repeat || this.#run(action);
    const always = { arrowleft: move(-1), arrowright: move(1) };
    const inViewer = {
      "+": () => viewer.zoom(-1),
      "=": () => viewer.zoom(-1),
      "-": () => viewer.zoom(1),
      escape: () => viewer.choose(null),
      x: edit(this.#rejectOrRestore),
      delete: edit(this.#rejectOrRestore),
      t: edit(this.#nextType),
      a: edit(this.#add),
      e: edit(this.#exclude),
      u: edit(() => this.night.edits.length && this.night.undo(this.night.edits.at(-1))),
    };
    const action = { ...always, ...(viewer.chosen && inViewer) }[undoing ? "u" : event.key.toLowerCase()];
    if (!action) return;
    event.preventDefault();
    action();
  }

  show(bed) {
    this.#start = bed.start;
    const { night, viewer } = this;
    byId("edits-panel").hidden = !night.edits.length;
    fill(byId("edit-rows"), [night.query, night.edits], () => night.edits.map((edit) => this.#row(edit)).reverse());
    const { chosen } = viewer;
    if (!chosen) return;
    byId("edit-event").hidden = !chosen.id;
    byId("edit-stretch").hidden = Boolean(chosen.id);
    fill(byId("edit-reject"), chosen.review === "rejected" ? "Restore event" : "Reject event");
    if (chosen === this.#shown) return;
    this.#shown = chosen;
    byId("edit-onset").value = new Date((bed.start + chosen.onset) * 1000).toTimeString().slice(0, 8);
    byId("edit-duration").value = Math.round(chosen.duration ?? USUAL_EVENT_S);
  }

  #run(action) {
    const { chosen } = this.viewer;
    const current = () => this.night.events.find((event) => event.id === chosen.id) ?? chosen;
    this.#queue = this.#queue.then(() => action(current())).catch(reportError);
  }

  #rejectOrRestore = ({ id }) => {
    const rejection = this.night.edits.findLast((edit) => edit.op === "reject" && edit.event === id);
    return id && (rejection ? this.night.undo(rejection) : this.night.edit({ op: "reject", event: id }));
  };

  #nextType = ({ id, kind, cause }) => {
    // Among those that the same sensors show: a stray key must not turn an oxygen dip into an apnea.
    const alike = TYPES.filter((type) => needs(type.kind)[0] === needs(kind)[0]);
    const position = alike.findIndex((type) => type.kind === kind && type.cause === (cause ?? null));
    return alike.length > 1 && this.night.edit({ op: "retype", event: id, ...alike[(position + 1) % alike.length] });
  };

  #add = async (stretch) => {
    const { id, onset, duration = USUAL_EVENT_S } = stretch;
    if (id || !(await this.night.edit({ op: "add", ...TYPES[byId("edit-kind").value], onset, duration }))) return;
    const added = this.night.events.findLast((event) => event.review === "added" && event.onset === onset);
    if (added && this.viewer.chosen === stretch) this.viewer.mark(added);
  };

  #exclude = ({ onset, duration = USUAL_EVENT_S }) => this.night.edit({ op: "exclude", onset, duration });

  // A clock time means the one nearest to what is chosen, since a night runs past midnight.
  #takeStretch() {
    const [time, length] = [byId("edit-onset"), byId("edit-duration")];
    if (!time.validity.valid || !length.validity.valid) return;
    const { onset } = this.viewer.chosen;
    const at = new Date((this.#start + onset) * 1000);
    const shift = time.valueAsNumber / 1000 - (at.getHours() * 3600 + at.getMinutes() * 60 + at.getSeconds());
    let moved = onset + shift - Math.round(shift / DAY_S) * DAY_S;
    if (moved < 0) moved += DAY_S;
    this.#shown = { onset: moved, duration: length.valueAsNumber };
    this.viewer.choose(this.#shown);
  }

  #row(edit) {
    const undo = el("button", { class: "small", onclick: () => this.night.undo(edit) }, "Undo");
    return el("tr", {}, el("td", {}, this.#describe(edit)), el("td", {}, undo));
  }

  #describe(edit) {
    const at = (second) => clock(this.#start + second);
    const event = this.night.events.find(({ id }) => id === edit.event);
    const which = event ? `the event at ${at(event.onset)}` : "an event";
    if (edit.op === "reject") return `Rejected ${which}`;
    if (edit.op === "retype") return `Changed ${which} to: ${eventName(edit)}`;
    if (edit.op === "add") return `Added at ${at(edit.onset)}: ${eventName(edit)}, ${span(edit.duration)}`;
    if (edit.op === "exclude") return `Excluded ${span(edit.duration)} from ${at(edit.onset)}`;
    const switches = ["off", "on"].filter((state) => typeof edit[state] === "number");
    return `Lights ${switches.map((state) => `${state} at ${at(edit[state])}`).join(", ") || "not set"}`;
  }
}
