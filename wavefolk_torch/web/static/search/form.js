// The search form. It starts a search only by going to its address.

import { go, here, link } from "../core/address.js";
import { $ } from "../core/dom.js";
import { recall, remember } from "../core/memory.js";
import { clearError, showError } from "../core/messages.js";
import { Narrowing } from "../parts/records.js";
import {
  cancelRecording,
  finishRecording,
  isRecording,
  recordFromMicrophone,
} from "../sound/sound.js";
import { forgetOldFiles, keepFiles } from "./files.js";
import { setNotes, setUpNotes, wordsOf } from "./notes.js";
import { setUpPiano } from "./piano.js";

let narrowing;
let shown = {}; // the address's values, when the form last showed them

// Text that was typed over this query and not yet searched.
const draftName = ({ notes, like, files, place }) => `draft ${[notes, like, files, place]}`;
// The notes that were heard in the address's recording, once they are known.
const heardName = ({ files, place }) => `heard ${[files, place]}`;
const heardNotes = () => (shown.files && recall(heardName(shown))) || "";

export function showForm(values) {
  shown = values;
  setNotes(recall(draftName(values)) ?? values.notes ?? heardNotes());
  $("from-start").checked = values.from_start === "true";
  delete $("with-recording").dataset.chosen;
  showRecordingChoice();
  if (values.notes && !recall(draftName(values))) $("with-recording").checked = true;
}

export const showNarrowing = (conditions) => narrowing.show(conditions);

export function offerHeardNotes(names) {
  if (heardNotes() === names) return;
  remember(heardName(shown), names);
  if (recall(draftName(shown)) === null) setNotes(names);
  showRecordingChoice();
}

// Notes that are mostly the heard ones correct the recording, and others are a new query. The box
// shows which it will be, and the person can choose otherwise.
function showRecordingChoice() {
  $("recording-choice").hidden = !heardNotes();
  if ($("with-recording").dataset.chosen) return;
  // A heard note is known by its length, such as ":0.52", which a corrected pitch leaves as it is.
  const withoutPitch = (word) => word.replace(/^[^:]*(?=:)/, "");
  const heard = new Set(wordsOf(heardNotes()).map(({ word }) => withoutPitch(word)));
  const typed = wordsOf($("notes").value);
  const kept = typed.filter(({ word }) => heard.has(withoutPitch(word)));
  $("with-recording").checked = 2 * kept.length >= typed.length;
}

function options(where = narrowing.take()) {
  return { from_start: $("from-start").checked, where };
}

// What the form now asks for, as values of an address.
function query() {
  const notes = $("notes").value.trim();
  const { like, start, end, along, files, file, place, tune, heard, timeline, job } = here().values;
  if (!notes) return { like, start, end, along, files, file, place, tune, heard, timeline, job };
  if (!heardNotes() || !$("with-recording").checked) return { notes };
  return { files, file, place, timeline, notes: notes === heardNotes() ? null : notes };
}

function search(where) {
  const asked = query();
  remember(draftName(shown), null);
  remember(draftName({ ...asked, notes: asked.notes ?? undefined }), null);
  go(link("search", { ...asked, ...options(where) }));
  if (!where && !(asked.notes || asked.like || asked.along || asked.files)) {
    showError(new Error("Type some notes first, press Listen, or choose a file."));
  }
}

function searchFiles(files) {
  if (files.length)
    go(link("search", { files: keepFiles(files), file: files[0].name, ...options() }));
}

async function listen() {
  if (isRecording()) return finishRecording();
  clearError();
  $("listen").textContent = "Listening…";
  const file = await recordFromMicrophone().finally(() => ($("listen").textContent = "Listen"));
  if (file) searchFiles([file]);
}

function clear() {
  cancelRecording();
  remember(draftName({}), null);
  go(link("search", { where: here().values.where }));
  $("notes").focus();
}

function acceptDroppedFiles() {
  for (const name of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(name, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dropping", name === "dragover");
      if (name !== "drop") return;
      const isFolder = (item) => item.webkitGetAsEntry?.()?.isDirectory;
      if ([...event.dataTransfer.items].some(isFolder)) {
        showError(new Error("A folder cannot be searched with. Open it, and drop its files."));
      } else {
        searchFiles([...event.dataTransfer.files]);
      }
    });
  }
}

export function setUpForm() {
  narrowing = new Narrowing($("search-narrowing"), search);
  setUpNotes();
  setUpPiano();
  acceptDroppedFiles();
  forgetOldFiles();
  $("ask").onsubmit = (event) => {
    event.preventDefault();
    search();
  };
  $("notes").onkeydown = (event) => {
    if (event.key !== "Enter" || event.shiftKey || event.isComposing) return;
    event.preventDefault();
    if (!event.repeat) search();
  };
  $("notes").addEventListener("input", () => {
    remember(draftName(shown), $("notes").value);
    showRecordingChoice();
  });
  $("with-recording").onchange = ({ target }) => (target.dataset.chosen = true);
  $("listen").onclick = listen;
  $("clear").onclick = clear;
  $("choose").onclick = () => $("file").click();
  $("file").onchange = ({ target }) => {
    searchFiles([...target.files]);
    target.value = "";
  };
}
