// Asking by typed notes, a keyboard or a file, and showing what matches.

import { $, call, count, el, row, showError, soft } from "./common.js";
import { setUpPiano } from "./piano.js";
import { paceOf } from "./sound.js";
import { playButton, staff, tune } from "./tune.js";

const MAX_FILE_BYTES = 16 * 2 ** 20;
let latest = 0;

function reset(message = "") {
  showError(null);
  $("matches").replaceChildren();
  Object.assign($("outcome"), { textContent: message, className: "" });
  return ++latest;
}

async function search(body, query = {}) {
  const mine = reset("Searching…");
  try {
    if (body.size > MAX_FILE_BYTES) throw new Error(`${body.name}: the file is larger than the limit of 16 MB`);
    const found = await call("search", { ...query, from_start: $("from-start").checked }, body);
    const cards = await Promise.all(found.matches.map((match) => card(match, found.query)));
    if (mine !== latest) return;
    const verdict = found.weak
      ? "Nothing stands out from chance, so this tune may not be in the collection. These come nearest."
      : `The best ${count(cards.length, "match", "matches")}. Shared passages have the same colour in both staves.`;
    $("outcome").textContent = [verdict, ...found.remarks].join("\n");
    $("outcome").className = found.weak ? "weak" : "";
    $("matches").replaceChildren(...cards);
  } catch (error) {
    if (mine !== latest) return;
    reset();
    showError(error);
  }
}

// The best passage of both, in the query's key and over the same time.
function together(query, melody, { passages: [passage], transposition }) {
  const [ours, theirs] = [passage.query, passage.match];
  const pace = paceOf(query);
  const stretched = (pace * (ours.end - ours.start)) / (theirs.end - theirs.start);
  return [
    { melody, pace: stretched, from: theirs.start, to: theirs.end, shift: -transposition },
    { melody: query, pace, from: ours.start, to: ours.end },
  ];
}

async function card(match, query) {
  const melody = await call("melody", { id: match.id });
  const spans = (side) => match.passages.map((passage) => [passage[side].first_note, passage[side].last_note]);
  const score = el("span", { className: "score", title: "1 is note for note the same" }, match.score.toFixed(2));
  const after = match.passages.length ? [playButton("Play with yours", together(query, melody, match))] : [];
  const steps = count(Math.abs(match.transposition ?? 0), "semitone", "semitones");
  const key = match.transposition ? `Yours, ${steps} ${match.transposition > 0 ? "lower" : "higher"}` : "Yours";
  const yours = el("div", { className: "tune" }, row(soft(key), playButton("Play yours", [{ melody: query }])), staff(query, spans("query")));
  return el("article", { className: "card" }, tune(melody, { before: score, after, colours: spans("match") }), yours);
}

function searchFile(file) {
  location.hash = "#search";
  if (file) search(file, { file: file.name });
}

export function setUpSearch() {
  setUpPiano();
  $("ask").onsubmit = (event) => {
    event.preventDefault();
    search({ notes: $("notes").value });
  };
  $("clear").onclick = () => {
    $("notes").value = "";
    reset();
  };
  $("choose").onclick = () => $("file").click();
  $("file").onchange = ({ target }) => {
    searchFile(target.files[0]);
    target.value = "";
  };
  for (const name of ["dragover", "dragleave", "drop"]) {
    document.addEventListener(name, (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      document.body.classList.toggle("dropping", name === "dragover");
      if (name === "drop") searchFile(event.dataTransfer.files[0]);
    });
  }
}
