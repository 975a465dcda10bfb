// Taking back changes to the field of notes. The browser's own undo forgets all as soon as a key
// of the piano writes, so this one serves for typing and for the keys alike.

import { $ } from "../core/dom.js";

const MOST_STATES = 500;

const field = () => $("notes");
let states = [{ text: "", selection: [0, 0] }];
let present = 0; // the place among the states of the one that the field shows

const stateNow = () => ({
  text: field().value,
  selection: [field().selectionStart, field().selectionEnd],
});

const showButton = () => ($("undo-note").disabled = present === 0);

// After a change, and before one too, so that taking it back also restores the selection.
export function noteState() {
  if (field().value === states[present].text) {
    states[present] = stateNow();
  } else {
    states = [...states.slice(0, present + 1), stateNow()].slice(-MOST_STATES);
    present = states.length - 1;
  }
  showButton();
}

// For when the field is given the notes of another search.
export function forgetChanges() {
  [states, present] = [[stateNow()], 0];
  showButton();
}

// `step` is -1 to undo, and 1 to redo.
function move(step) {
  if (!states[present + step]) return;
  present += step;
  field().value = states[present].text;
  field().setSelectionRange(...states[present].selection);
  field().dispatchEvent(new Event("input", { bubbles: true }));
}

function onKey(event) {
  const { key, shiftKey, ctrlKey, metaKey, altKey, target } = event;
  const step = { z: shiftKey ? 1 : -1, y: 1 }[key?.toLowerCase()];
  const isInOtherField = target.matches("input:not([type=checkbox])");
  if (!step || !(ctrlKey || metaKey) || altKey || isInOtherField) return;
  event.preventDefault();
  move(step);
}

export function setUpUndo() {
  field().addEventListener("beforeinput", noteState);
  field().addEventListener("input", noteState);
  $("ask").addEventListener("keydown", onKey);
  $("undo-note").onclick = () => move(-1);
}
