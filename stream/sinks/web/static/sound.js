// The optional sound, and the button that says whether it can be heard.

import { byId, fill, set } from "./dom.js";

// More beeps, higher, louder and more often as the priority rises. `at` is in seconds.
const TUNES = {
  high: { hz: 880, volume: 0.5, at: [0, 0.2, 0.4, 0.8, 1.0], everyMs: 5000 },
  medium: { hz: 660, volume: 0.3, at: [0, 0.35, 0.7], everyMs: 20000 },
  low: { hz: 440, volume: 0.15, at: [0], everyMs: 120000 },
};
const BEEP_S = 0.15;
const REMEMBERED = "apneastream-sound";
const LABELS = { off: "Sound is off", on: "Sound is on", blocked: "No sound: tap here" };

let wanted = remembered();
let audio = null;
let priority = null;
let played = { priority: null, at: 0 };

// The highest priority that nobody has answered, or null. Call it every few seconds at least.
export function sound(unanswered) {
  priority = unanswered;
  if (!priority) played = { priority, at: 0 };
  else if (state() === "on") {
    const tune = TUNES[priority];
    if (played.priority === priority && Date.now() - played.at < tune.everyMs) return;
    played = { priority, at: Date.now() };
    play(tune);
  }
}

// After a reload, a browser keeps a page silent until it is touched. That must not read as "on".
const state = () => (!wanted ? "off" : audio?.state === "running" ? "on" : "blocked");

function remembered(value) {
  try {
    if (value !== undefined) localStorage.setItem(REMEMBERED, value);
    return localStorage.getItem(REMEMBERED) === "true";
  } catch {
    return false; // The browser forbids storage, so the choice lasts until the next reload.
  }
}

function play({ hz, volume, at }) {
  for (const offset of at) {
    const start = audio.currentTime + offset;
    const [tone, gain] = [new OscillatorNode(audio, { frequency: hz, type: "triangle" }), new GainNode(audio)];
    gain.gain.setValueAtTime(volume, start).exponentialRampToValueAtTime(volume / 20, start + BEEP_S);
    tone.connect(gain).connect(audio.destination);
    tone.start(start);
    tone.stop(start + BEEP_S);
  }
}

function show() {
  fill(set(byId("sound"), { "data-state": state(), "aria-pressed": String(state() === "on") }), LABELS[state()]);
}

async function wake() {
  if (wanted) audio ??= Object.assign(new AudioContext(), { onstatechange: show });
  show();
  if (wanted) await audio.resume();
}

byId("sound").onclick = async () => {
  wanted = byId("sound").dataset.state !== "on";
  remembered(wanted);
  await wake();
  played = { priority: null, at: 0 };
  if (wanted && !priority) play(TUNES.low); // So that the listener can judge the volume.
  sound(priority);
};
addEventListener("click", wake);
wake();
