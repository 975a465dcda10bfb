// The field of notes, as the keyboards write in it. A key writes at the caret, or over the selected
// notes. Under the field each note is also a button, since a finger cannot easily select a word.

import { $, button, fill } from "../core/dom.js";
import { readOnce } from "../core/requests.js";
import { forgetChanges, noteState, setUpUndo } from "./undo.js";

const NAMES = ["C", "C#", "D", "Eb", "E", "F", "F#", "G", "G#", "A", "Bb", "B"];
const FULL_NAME = /^(?:[A-G][#b]?(?<octave>\d)|r)(?<length>:[\d./]+)?$/;
const NAME = /[^\s,;|\u2013\u2014-]+/g;
// A note of ABC, or else something whose letters are no notes: a line of the header, a field, a
// chord symbol, a decoration or a comment.
const ABC_TOKEN = new RegExp(
  String.raw`^[A-JN-Zw]:.*|^[KLM]:.*(?=\n)|\[[A-Z]:[^\]]*\]|[KLM]: ?\S+|"[^"]*"|![^!\s]*!|%.*|` +
    String.raw`(?<note>[\^_=]*[A-Ga-gz][,']*[\d/]*)`,
  "gm",
);
const MOST_BUTTONS = 200;
const QUARTER_MILLISECONDS = 500;

const field = () => $("notes");
let edits = Promise.resolve(); // they keep their order, though one may have to ask the server
let lastEdit = { text: null }; // the `text` after it, its `notation`, and a struck key's `time`

export const nameOf = (pitch) => NAMES[pitch % 12] + (Math.floor(pitch / 12) - 1);

// Each note lasts until the next, such as "G4:0.52 A4:1.04".
export function namesOf({ onset, duration, pitch }, most = 1000) {
  const lengthOf = (i) =>
    Math.min(Math.max((onset[i + 1] ?? onset[i] + duration[i]) - onset[i], 0.01), 99);
  const word = (one, i) => `${nameOf(one)}:${Number(lengthOf(i).toFixed(2))}`;
  return pitch.slice(0, most).map(word).join(" ");
}

const placeOf = ({ 0: word, index }) => ({ word, start: index, end: index + word.length });

export const wordsOf = (text) => [...text.matchAll(/\S+/g)].map(placeOf);

// Where each note stands in the text. In ABC, one word may hold many.
function notesIn(text, notation) {
  if (notation === "names") return [...text.matchAll(NAME)].map(placeOf);
  return [...text.matchAll(ABC_TOKEN)].filter(({ groups }) => groups.note).map(placeOf);
}

// With its accidental spelt out, so that it holds in any key.
function abcOf(pitch) {
  const [letter, sign] = NAMES[pitch % 12];
  const octave = Math.floor(pitch / 12) - 1;
  const note =
    octave >= 5 ? letter.toLowerCase() + "'".repeat(octave - 5) : letter + ",".repeat(4 - octave);
  return { "#": "^", b: "_", undefined: "=" }[sign] + note;
}

// Whether the server will take these words for note names, and not their digits for ABC's lengths.
function arePlainlyNames(words) {
  const names = words.map((word) => word.match(FULL_NAME)?.groups);
  if (!names.every(Boolean)) return false;
  const octaves = new Set(names.filter(({ octave }) => octave).map(({ octave }) => Number(octave)));
  const [lowest, highest] = [Math.min(...octaves), Math.max(...octaves)];
  const hasLengths = names.some(({ length }) => length);
  const skipsNoOctave = highest - lowest < octaves.size; // unlike ABC's lengths in "G2 A4"
  return hasLengths || (lowest >= 2 && skipsNoOctave);
}

async function notationOf(text) {
  if (text === lastEdit.text && text.trim()) return lastEdit.notation;
  if (arePlainlyNames(wordsOf(text).map(({ word }) => word))) return "names";
  return (await readOnce("notation", {}, { notes: text })).notation;
}

// The notes that the selection touches. With a mere caret, the empty place after its note.
function selectedRange(notes) {
  const { selectionStart: from, selectionEnd: to } = field();
  const touched = notes.filter(({ start, end }) => start < to && end > from);
  if (from < to && touched.length) return [touched[0].start, touched.at(-1).end];
  const place = touched[0]?.end ?? to;
  return [place, place];
}

// `rewrite(before, selected, after, notation)` gives the new text before and after the caret.
function edit(rewrite, time = null) {
  const done = edits.then(async () => {
    const notation = await notationOf(field().value);
    if (notation !== "names" && !notation.startsWith("abc")) {
      throw new Error("The keyboard writes note names or ABC. Press Clear to use it.");
    }
    noteState();
    const text = field().value;
    const [start, end] = selectedRange(notesIn(text, notation));
    const parts = [text.slice(0, start), text.slice(start, end), text.slice(end)];
    const [head, tail] = rewrite(...parts, notation);
    field().value = head + tail;
    // Once picked notes are corrected, playing goes on at the end of the tune.
    const caret = start < end ? field().value.length : head.length;
    field().setSelectionRange(caret, caret);
    lastEdit = { text: field().value, notation, time: start < end ? null : time };
    field().dispatchEvent(new Event("input", { bubbles: true }));
  });
  edits = done.catch(() => null);
  return done;
}

const joined = (before, word) => (/\S$/.test(before) ? `${before} ${word}` : before + word);

// An accidental holds to the end of its bar, so the next note of that letter is given the one that
// it had. Under a key signature, which only the server reads, that is known only from the bar.
function keepingItsPitch(letter, earlier, after) {
  const isNamesake = ({ word }) => word.toUpperCase().includes(letter.toUpperCase());
  const accidentalOf = ({ word }) => word.match(/^[\^_=]*/)[0];
  const next = notesIn(after.split("|")[0], "abc").find(isNamesake);
  if (!next || accidentalOf(next)) return after;
  const inBar = notesIn(earlier.split("|").at(-1), "abc").filter(isNamesake);
  const had = inBar.map(accidentalOf).findLast(Boolean) ?? (earlier.includes("K:") ? "" : "=");
  return after.slice(0, next.start) + had + after.slice(next.start);
}

function writeAbc(pitch, before, selected, after) {
  const note = abcOf(pitch);
  const length = notesIn(selected, "abc")[0]?.word.match(/[\d/]*$/)[0] ?? "";
  const head = selected || after ? before + note + length : joined(before, note);
  return [head, keepingItsPitch(note[1], before + selected, after)];
}

// Among notes that all have a length, as heard ones do, a new one is as long as the usual one.
function usualLength(text) {
  const lengths = wordsOf(text).map(({ word }) => Number(word.split(":")[1]));
  if (!lengths.length || lengths.some(Number.isNaN)) return "";
  return `:${lengths.sort((a, b) => a - b)[Math.floor((lengths.length - 1) / 2)]}`;
}

// `time` is when the key was struck, in milliseconds.
export function writeNote(pitch, time) {
  function rewrite(before, selected, after, notation) {
    if (notation !== "names") return writeAbc(pitch, before, selected, after);
    const followsAKey = lastEdit.time && lastEdit.text === field().value && !selected && !after;
    if (followsAKey && $("timed").checked) {
      const quarters = Math.min(Math.max((time - lastEdit.time) / QUARTER_MILLISECONDS, 0.05), 6);
      before = before.replace(/(:[\d./]+)?$/, `:${quarters.toFixed(2)}`); // it lasted until now
    }
    const length = selected ? (selected.match(/:[\d./]+/)?.[0] ?? "") : usualLength(before + after);
    const named = nameOf(pitch) + length;
    const all = notesIn(`${before} ${named} ${after}`, notation).map((one) => one.word);
    // A length, which ABC never writes so, keeps the whole text note names.
    const isClear = arePlainlyNames(all) || all.some((one) => one.includes(":"));
    const word = isClear ? named : `${named}:1`;
    if (selected) return [before + word, after];
    return [joined(before, word), /^\S/.test(after) ? ` ${after}` : after];
  }
  return edit(rewrite, time);
}

// The selected notes, or else the one before the caret.
export function deleteNote() {
  return edit((before, selected, after, notation) => {
    const last = selected ? null : notesIn(before, notation).at(-1);
    const head = last ? before.slice(0, last.start) : before;
    const tail = last ? before.slice(last.end) + after : after;
    if (!tail.trim()) return [head.trimEnd(), ""];
    // One of the separators around it goes with it.
    const separator = notation === "names" ? /^[ ,;-]+/ : /^ +/;
    return [head, /^$|[\s,;-]$/.test(head) ? tail.replace(separator, "") : tail];
  });
}

function showSelection() {
  const [from, to] = selectedRange(wordsOf(field().value));
  const line = $("note-buttons");
  for (const [i, { start, end }] of wordsOf(field().value).entries()) {
    const element = line.children[i];
    if (!element) break;
    element.ariaPressed = String(start >= from && end <= to);
    element.classList.toggle("before-caret", from === to && end === to);
    const isOutside = (x) => x < 0 || x + element.offsetWidth > line.clientWidth;
    if (end === to && isOutside(element.offsetLeft - line.scrollLeft)) {
      line.scrollLeft = element.offsetLeft - line.clientWidth / 2;
    }
  }
}

function showNotes() {
  const text = field().value;
  // It does not grow with a long line, which would push the keys from under the finger.
  field().rows = Math.min(Math.max(text.split("\n").length, 2), 10);
  if (field().selectionEnd === text.length) field().scrollTop = field().scrollHeight;
  const words = wordsOf(text);
  const isOneNote = ({ word }) =>
    /^([a-h][#b]?\d?|r|do|re|mi|fa|sol?|la|[st]i)(:[\d./]+)?$/i.test(word);
  const noteButton = ({ word, start, end }, i) => {
    function select({ currentTarget }) {
      const range =
        currentTarget.ariaPressed === "true" ? [text.length, text.length] : [start, end];
      field().setSelectionRange(...range);
      showSelection();
    }
    const name = word.split(":")[0];
    return Object.assign(button(name, select), { ariaLabel: `Note ${i + 1}: ${name}` });
  };
  const areButtons = words.length <= MOST_BUTTONS && words.every(isOneNote);
  fill($("note-buttons"), ...(areButtons ? words.map(noteButton) : []));
  showSelection();
}

export function setNotes(text) {
  if (field().value !== text) {
    field().value = text;
    forgetChanges();
  }
  showNotes();
}

export function setUpNotes() {
  field().addEventListener("input", showNotes);
  for (const name of ["select", "keyup", "pointerup"])
    field().addEventListener(name, showSelection);
  // Chromium leaves the page's selection in a field that has lost the focus, and after each click
  // copies it over the one that a key or a note's button has set.
  field().addEventListener("blur", () => {
    if (document.activeElement !== field()) getSelection().removeAllRanges();
  });
  $("delete-note").onclick = deleteNote;
  setUpUndo();
}
