// Review: what discover and audit suggest, one card each.
//
// The address has the `kind` of suggestions, and `open` for only the undecided. Each decision
// changes the suggestions, but a card that is on screen never moves or goes of its own accord.

import { go, here, link } from "../core/address.js";
import { collection, collectionKnown } from "../core/collection.js";
import { $, fill, isOnScreen } from "../core/dom.js";
import { recall, remember } from "../core/memory.js";
import { readList, Reads } from "../core/requests.js";
import { steadily } from "../core/steady.js";
import { count, numeral } from "../core/words.js";
import { downloadOnClick } from "../parts/downloads.js";
import { Card, cards } from "./card.js";
import { isSuccessor } from "./drafts.js";
import { setUpKeys } from "./keys.js";
import { setUpQuestions, showQuestions } from "./questions.js";

const PAGE_SIZE = 6;
const WAIT_MILLISECONDS = 1000; // between two looks, while the server is still at work

const reads = new Reads();
let listed = null; // the address of the cards on the page
let suggestions = []; // the latest, decided or not
let isReady = false;
let timer;

// Those that the filter lets through and that have no card yet.
function waiting() {
  const shown = new Set(cards().map((card) => card.key));
  const isWanted = ({ decision }) => !(decision && $("open").checked);
  return suggestions.filter((one) => !shown.has(one.key) && isWanted(one));
}

const newCard = (suggestion) => new Card(suggestion, { onChange: showTally, onOutdated: replace });

function showTally() {
  // A card knows of its stored verdict before the list has been read again.
  const latest = new Map(cards().map((card) => [card.key, card.suggestion]));
  const decisions = new Map(
    suggestions.map((one) => [one.key, (latest.get(one.key) ?? one).decision]),
  );
  const decided = [...decisions.values()].filter(Boolean).length;
  const total = count(decisions.size, "suggestion", "suggestions");
  $("tally").textContent =
    isReady || decisions.size ? `${numeral(decided)} of ${total} decided` : "";
  $("more-suggestions").hidden = !waiting().length;
  $("no-suggestions").hidden = !isReady || cards().length > 0;
}

function addCards(number) {
  const added = waiting().slice(0, Math.max(number, 0)).map(newCard);
  $("suggestions").append(...added.map((card) => card.element));
  showTally();
  return added;
}

function showMore() {
  const added = addCards(PAGE_SIZE);
  remember(`length of ${listed}`, cards().length);
  return added;
}

// Puts what has become of a card's suggestion in its place, if anything has. Gives the new card.
function replace(card) {
  const next = waiting().find((one) => isSuccessor(one, card.suggestion));
  const successor = next && newCard(next);
  card.element.replaceWith(successor?.element ?? "");
  showTally();
  return successor;
}

function updateCards() {
  const byKey = new Map(suggestions.map((one) => [one.key, one]));
  const isInUse = ({ element }) => isOnScreen(element) || element.contains(document.activeElement);
  const gone = cards().filter((card) => !byKey.has(card.key) && !card.isSaving && isReady);
  const unseen = gone.filter((card) => !isInUse(card));
  steadily(() => {
    for (const card of cards()) if (byKey.has(card.key)) card.update(byKey.get(card.key));
    for (const card of gone) card.markOutdated();
    unseen.forEach(replace);
    addCards((recall(`length of ${listed}`) ?? PAGE_SIZE) - cards().length);
  });
}

function showProgress({ ready, compared, melodies, provisional }) {
  steadily(() => {
    $("comparing").hidden = ready;
    $("provisional").hidden = !provisional;
  });
  if (!ready) Object.assign($("compared"), { max: melodies, value: compared });
}

async function load(kind) {
  clearTimeout(timer);
  const answer = await readList(reads.start(), "review", { kind });
  suggestions = answer.items.map((one) => ({ ...one, outages: collection.outages }));
  isReady = answer.ready;
  showProgress(answer);
  updateCards();
  if (!answer.ready || answer.provisional) {
    timer = setTimeout(() => here().section === "review" && load(kind), WAIT_MILLISECONDS);
  }
}

export function setUp() {
  const filter = () =>
    go(link("review", { kind: $("kind").value || null, open: $("open").checked }));
  $("kind").onchange = $("open").onchange = filter;
  $("more-suggestions").onclick = () => showMore()[0]?.focus();
  downloadOnClick($("label-table"), "labels.csv");
  setUpQuestions();
  setUpKeys(showMore);
}

export async function show({ kind, open }) {
  const address = link("review", { kind, open });
  if (address !== listed) {
    reads.cancel();
    [listed, suggestions, isReady] = [address, [], false];
    $("kind").value = kind ?? "";
    $("open").checked = open === "true";
    fill($("suggestions"));
    showTally();
    $("tally").textContent = "Loading…";
  }
  await collectionKnown;
  // The cards come last. Keys act as soon as they are there, and the page scrolls when this ends.
  await showQuestions();
  await load(kind);
}
