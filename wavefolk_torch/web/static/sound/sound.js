// The one owner of sound and the microphone. One thing plays or records at a time, and for as long
// as it does, a bar at the foot of the window shows it and can stop it.

import { $, button } from "../core/dom.js";
import { recall, remember } from "../core/memory.js";
import { clock } from "../core/words.js";
import { record } from "./microphone.js";
import { tone } from "./synthesiser.js";

const LONGEST_RECORDING = 30; // seconds

let context;
let playing = null; // {name, controller, transport}
let recording = null; // {finish, cancel}

// Safari on iOS suspends a context, also when the page has been left, and only a tap may resume it.
function audioContext() {
  context ??= new AudioContext();
  if (context.state !== "running") context.resume();
  return context;
}

// Playing

// What the bar and a sound tell each other. Times are in seconds, as at full speed.
class Transport {
  position = 0;
  isPaused = false;
  #sought = null;

  get speed() {
    return $("tempo").value / 100;
  }

  seek(position) {
    this.position = this.#sought = position;
  }

  // Where the person has moved the slider since the last call, or null.
  takeSought() {
    const sought = this.#sought;
    this.#sought = null;
    return sought;
  }

  // A browser's own recording does not state its length, and then there is no seeking.
  show(position, length) {
    const hasLength = Number.isFinite(length);
    this.position = Math.min(Math.max(position, 0), hasLength ? length : Infinity);
    $("clock").textContent = clock(this.position) + (hasLength ? ` / ${clock(length)}` : "");
    $("pause").textContent = this.isPaused ? "Go on" : "Pause";
    Object.assign($("position"), { disabled: !hasLength, max: hasLength ? Math.ceil(length) : 0 });
    if (!$("position").matches(":active")) $("position").value = this.position;
    $("position").ariaValueText = clock(this.position);
  }
}

// Where in this sound the player is, or null if it plays another or none.
export const positionIn = ({ name }) =>
  playing?.name === name ? playing.transport.position : null;

// Into another box, or with null back to the foot of the window.
export function movePlayer(box) {
  if (box) box.append($("player"));
  else $("listening").before($("player"));
}

function showPlaying() {
  $("player").hidden = !playing;
  document.querySelectorAll("[data-sound]").forEach(showOnButton);
}

function showOnButton(element) {
  const isPlaying = element.dataset.sound === playing?.name;
  // It keeps its width, so that nothing moves.
  element.style.minWidth = isPlaying ? `${element.offsetWidth}px` : "";
  element.textContent = isPlaying ? "Stop" : element.dataset.label;
  element.classList.toggle("playing", isPlaying);
}

export function stopPlaying() {
  playing?.controller.abort();
  playing = null;
  showPlaying();
}

// A sound is `{name, title, perform}`, and `name` tells it from all others.
// `perform({context, transport, signal})` resolves when it is over, and ends early on the signal.
export async function play({ name, title, perform }) {
  if (recording) throw new Error("The microphone is on. Stop or cancel the recording first.");
  stopPlaying();
  const transport = new Transport();
  const mine = (playing = { name, controller: new AbortController(), transport });
  transport.show(0, NaN);
  $("now-playing").textContent = title;
  showPlaying();
  try {
    await perform({ context: audioContext(), transport, signal: mine.controller.signal });
  } finally {
    if (playing === mine) stopPlaying();
  }
}

export function playButton(label, sound) {
  const toggle = () => void (playing?.name === sound.name ? stopPlaying() : play(sound));
  const element = button(label, toggle);
  Object.assign(element.dataset, { sound: sound.name, label });
  showOnButton(element);
  return element;
}

export function strikeKey(pitch) {
  if (!recording) tone(audioContext(), { pitch, start: context.currentTime, seconds: 0.4 });
}

// Recording

export const isRecording = () => Boolean(recording);
export const finishRecording = () => recording?.finish.abort();
export const cancelRecording = () => recording?.cancel.abort();

function showLevel(decibels, seconds) {
  $("recording-hint").textContent = "Hum, sing or play for about ten seconds.";
  $("finish-recording").disabled = false;
  $("level").value = decibels;
  $("elapsed").textContent = `${Math.floor(seconds)} s`;
  if (seconds >= LONGEST_RECORDING) finishRecording();
}

// Resolves to a File, or to null if the person cancels.
export async function recordFromMicrophone() {
  stopPlaying();
  recording = { finish: new AbortController(), cancel: new AbortController() };
  $("recording-hint").textContent = "Waiting for the microphone. Allow it if the browser asks.";
  $("elapsed").textContent = "";
  $("finish-recording").disabled = true;
  $("listening").hidden = false;
  try {
    const signals = { finish: recording.finish.signal, cancel: recording.cancel.signal };
    return await record(audioContext(), signals, showLevel);
  } finally {
    recording = null;
    $("listening").hidden = true;
  }
}

export function setUpSound() {
  const showTempo = () => ($("tempo-shown").value = `${$("tempo").value}%`);
  $("tempo").value = recall("tempo") ?? 100;
  showTempo();
  $("tempo").oninput = () => {
    remember("tempo", $("tempo").value);
    showTempo();
  };
  $("stop").onclick = stopPlaying;
  $("pause").onclick = () => (playing.transport.isPaused = !playing.transport.isPaused);
  $("position").oninput = ({ target }) => playing?.transport.seek(target.valueAsNumber);
  $("finish-recording").onclick = finishRecording;
  $("cancel-recording").onclick = cancelRecording;
  addEventListener("keydown", ({ key }) => key === "Escape" && stopPlaying());
}
