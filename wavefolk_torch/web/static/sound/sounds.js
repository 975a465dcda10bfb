// What can be played: a melody, two passages together, or a stretch of a recording.

import { checkSound, readOnce } from "../core/requests.js";
import { performNotes } from "./synthesiser.js";

const USUAL_NOTE = 0.36; // seconds
const TICK_MILLISECONDS = 50;
const CANNOT_PLAY =
  "This browser cannot play the recording. Open it in another program, or convert it to mp3.";

// Seconds for a quarter note, since melodies come without a tempo.
function paceOf({ onset, duration }) {
  return (USUAL_NOTE * onset.length) / (onset.at(-1) + duration.at(-1) - onset[0]);
}

// Those from `start` to `end`, which are in quarter notes.
function notesOf(melody, { pace, start = melody.onset[0], end = Infinity, shift = 0, type }) {
  const indices = [...melody.onset.keys()];
  return indices
    .filter((i) => melody.onset[i] >= start && melody.onset[i] < end)
    .map((i) => ({
      pitch: melody.pitch[i] + shift,
      start: (melody.onset[i] - start) * pace,
      seconds: melody.duration[i] * pace,
      type,
    }));
}

// With the repeats that its staff shows.
export function melodySound(name, title, melody, pace = paceOf(melody)) {
  async function perform(player) {
    const hasOrder = melody.signs?.some(([, kind]) => ["repeat", "jump", "order"].includes(kind));
    const played = hasOrder ? await readOnce("play", {}, { melody }) : melody;
    await performNotes(notesOf(played, { pace }), player);
  }
  return { name, title, perform };
}

// The best passage of a match in both melodies, in the query's key and over the same time.
export function duetSound(name, title, query, melody, { passages, transposition }) {
  const { query: ours, match: theirs } = passages[0];
  const pace = paceOf(query);
  const theirPace = (pace * (ours.end - ours.start)) / (theirs.end - theirs.start);
  const notes = () => [
    ...notesOf(melody, { ...theirs, pace: theirPace, shift: -transposition }),
    ...notesOf(query, { ...ours, pace, type: "sine" }),
  ];
  return { name, title, perform: (player) => performNotes(notes(), player) };
}

// It stops at `end`, unless the person has moved it elsewhere.
async function performAudio(audio, end, { transport, signal }) {
  await audio.play();
  while (!signal.aborted && !audio.ended && audio.currentTime < end) {
    if (audio.error) throw audio.error;
    const sought = transport.takeSought();
    if (sought !== null) [audio.currentTime, end] = [sought, Infinity];
    audio.playbackRate = transport.speed;
    transport.show(audio.currentTime, audio.duration);
    if (transport.isPaused) audio.pause();
    else if (audio.paused) await audio.play();
    await new Promise((resolve) => setTimeout(resolve, TICK_MILLISECONDS));
  }
}

// `source` is a File, an address, or a function that gives one. `start` and `end` are in seconds.
export function recordingSound(name, title, source, { start = 0, end = Infinity } = {}) {
  async function perform(player) {
    const given = source instanceof Function ? source() : source;
    const audio = new Audio(given instanceof Blob ? URL.createObjectURL(given) : given);
    player.signal.addEventListener("abort", () => audio.pause());
    try {
      audio.currentTime = Math.max(start, 0);
      await performAudio(audio, end, player);
    } catch {
      if (player.signal.aborted) return;
      await checkSound(given); // the browser is to blame only if the sound is there
      throw new Error(CANNOT_PLAY);
    } finally {
      if (given instanceof Blob) URL.revokeObjectURL(audio.src);
      audio.removeAttribute("src");
      audio.load(); // which stops it, and its download
    }
  }
  return { name, title, perform };
}
