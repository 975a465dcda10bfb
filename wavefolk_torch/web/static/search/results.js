// The answer to a search: what was asked, and the matches, each above the query.

import { amend, link, linkWith } from "../core/address.js";
import {
  $,
  button,
  card,
  el,
  fill,
  grow,
  linkButton,
  note,
  row,
  soft,
  tools,
} from "../core/dom.js";
import { showNews } from "../core/messages.js";
import { Reads } from "../core/requests.js";
import { count, onlyWhere, spanOf, titleOf } from "../core/words.js";
import { downloadButtons, saveTable } from "../parts/downloads.js";
import { drawRows } from "../parts/lists.js";
import { familyAt, HEARD_QUARTER, soundAddress } from "../parts/recordings.js";
import { sharedNotes, staff } from "../parts/staff.js";
import { readMelody, scoreBadge, tune } from "../parts/tune.js";
import { playButton } from "../sound/sound.js";
import { duetSound, melodySound, recordingSound } from "../sound/sounds.js";
import { keptFiles } from "./files.js";

const [PAGE_SIZE, MOST_MATCHES] = [8, 100];
const SEVERAL_TUNES = 20; // seconds, in which there may be more than one
const WEAK =
  "Nothing stands out from chance, so this tune may not be in the collection. These come nearest.";

export const reads = new Reads(); // of the melodies that an answer names

export function showOutcome(text, { className = "", role = "status" } = {}) {
  Object.assign($("outcome"), { textContent: text, className, role });
}

export function clearResults(text) {
  reads.cancel();
  for (const id of ["heard", "matches", "more-matches"]) fill($(id));
  showOutcome(text);
}

const timelineButton = () =>
  linkButton(
    "Name the tunes along it",
    linkWith({ timeline: true, notes: null, heard: null, top: null }),
  );

export function showFailure(error, values, tryAgain) {
  clearResults("");
  showOutcome(error.message, { className: "warning", role: "alert" });
  if (values.files && values.notes) fill($("more-matches"), correctionHelp(values));
  else if (values.files && /longer than the limit/.test(error.message))
    fill($("more-matches"), timelineButton());
  else if (error.mayPass) fill($("more-matches"), button("Try again", tryAgain, "more"));
}

// Each of several files is a search of its own.
export async function showFileChoice(values) {
  const files = values.files ? await keptFiles(values.files) : [];
  const { from_start, where } = values;
  const choices = files.map(({ name }, place) => ({
    name,
    href: link("search", {
      files: values.files,
      file: name,
      place: place || null,
      from_start,
      where,
    }),
    isShown: place === Number(values.place ?? 0),
  }));
  const draw = ({ name, href, isShown }) =>
    Object.assign(linkButton(name, href), { ariaCurrent: isShown ? "true" : null });
  $("file-choice").hidden = files.length < 2;
  $("file-count").textContent = `${files.length} files. Choose one to see its matches:`;
  drawRows($("files"), choices, ({ href }) => href, draw);
}

// What was asked

// The recording that was searched with, as `{name, source}`: a file, or a member of the collection.
function recordingOf({ query, heard, file }, { like }) {
  if (!heard) return null;
  return like
    ? { name: titleOf(query), source: soundAddress(like) }
    : { name: file.name, source: file };
}

function headingOf({ query, heard, file }, { like, notes, file: fileName }) {
  if (like) return `Melodies like ${titleOf(query)}`;
  if (heard)
    return notes ? `Your correction of ${file.name}` : `What wavefolk heard in ${file.name}`;
  if (fileName) return `Matches for ${fileName}${query.title ? `: ${query.title}` : ""}`;
  return `Matches for ${notes.length > 70 ? `${notes.slice(0, 70)}…` : notes}`;
}

function tuneChoice({ tunes, file }, values) {
  if (!file || tunes.length < 2) return null;
  const option = (title, i) =>
    el("option", { value: i, selected: i === Number(values.tune ?? 0) }, title);
  const onchange = ({ target }) =>
    (location.hash = linkWith({ tune: target.value, top: null, heard: null }));
  return row(
    el("label", {}, "Search with its tune ", el("select", { onchange }, ...tunes.map(option))),
  );
}

function otherReadings({ readings }, values) {
  if (!readings.length) return null;
  const entry = ({ reading, names, best, score }) => {
    const href = link("search", { ...values, reading, top: null });
    return el("li", {}, el("a", { href }, names), soft(` finds ${best}, ${score.toFixed(2)}`));
  };
  const summary = el(
    "summary",
    { className: "soft" },
    "You gave no octaves. Other ways to read the leaps",
  );
  return el("details", {}, summary, el("ul", {}, ...readings.map(entry)));
}

// How to correct what was heard, or the ways back from a correction.
function correctionHelp({ notes, from_start, where }) {
  if (!notes)
    return note(
      "To correct a note, pick it under the field above, play the right key, and search again.",
    );
  return row(
    linkButton("Back to what was heard", linkWith({ notes: null, top: null })),
    linkButton("Search these notes alone", link("search", { notes, from_start, where })),
  );
}

function saveMatches(heading, { weak, matches }) {
  const line = ({ id, title, family, score, transposition, file, seconds, record }, i) => ({
    ...{ query: heading, weak, rank: i + 1, id, title, family },
    ...{ score: Number(score.toFixed(4)), transposition, file },
    ...(seconds && { start: seconds.start, end: seconds.end }),
    ...Object.fromEntries(
      Object.entries(record ?? {}).map(([field, text]) => [`record_${field}`, text]),
    ),
  });
  saveTable("matches.csv", matches.map(line));
}

async function copyLink() {
  await navigator.clipboard.writeText(location.href);
  showNews("The link to this search is copied.");
}

function querySound({ query, heard }) {
  return melodySound("query", "Your query", query, heard ? HEARD_QUARTER : undefined);
}

function queryCard(answer, values) {
  const { query, heard, file, recording, remarks } = answer;
  const stretch = values.start && { start: Number(values.start), end: Number(values.end) };
  const isLong = query.onset.at(-1) * HEARD_QUARTER > SEVERAL_TUNES;
  const heading = headingOf(answer, values);
  const actions = tools(
    heard &&
      playButton(
        "Play the recording",
        recordingSound("recording", recording.name, recording.source, stretch),
      ),
    playButton(heard ? "Play the notes" : "Play", querySound(answer)),
    heard && file && isLong && timelineButton(),
    ...(heard ? downloadButtons({ melody: query }) : []),
    button("Download the results", () => saveMatches(heading, answer)),
    navigator.clipboard && button("Copy link", copyLink),
  );
  const options = [
    values.from_start && "openings only",
    values.where.length > 0 && onlyWhere(values.where),
  ];
  return card(
    row(el("h3", {}, heading), grow(), actions),
    ...[...remarks, options.filter(Boolean).join(", ")].filter(Boolean).map(note),
    tuneChoice(answer, values),
    otherReadings(answer, values),
    heard && staff(query),
    heard && file && correctionHelp(values),
  );
}

// The matches

function querySide(match, answer, whose) {
  const { transposition, passages } = match;
  const steps = count(Math.abs(transposition ?? 0), "semitone", "semitones");
  const label = transposition
    ? `${whose}, ${steps} ${transposition > 0 ? "lower" : "higher"}`
    : whose;
  const { recording } = answer;
  const seconds = recording && passages[0]?.seconds;
  const name = (what) => `${what} beside ${match.id}`;
  const actions = tools(
    seconds &&
      playButton(
        "Play that recording",
        recordingSound(name("recording"), recording.name, recording.source, seconds),
      ),
    playButton("Play yours", { ...querySound(answer), name: name("query") }),
  );
  const when = seconds && soft(`from ${spanOf(seconds)}`);
  const drawn = staff(answer.query, sharedNotes(match, "query"));
  return el("div", { className: "tune" }, row(soft(label), when, grow(), actions), drawn);
}

function matchCard({ match, melody }, answer, whose) {
  const title = `${titleOf(melody)}, with yours`;
  const duet = () => duetSound(`duet ${match.id}`, title, answer.query, melody, match);
  const options = {
    seconds: match.seconds,
    before: [scoreBadge(match)],
    after: [match.passages.length > 0 && !match.seconds && playButton("Play with yours", duet())],
    colours: sharedNotes(match, "match"),
  };
  return el(
    "article",
    { className: "card" },
    tune(melody, options),
    querySide(match, answer, whose),
  );
}

// The melodies are read anew each time, since their families may have changed.
export async function showResults(found, values) {
  const answer = { ...found, recording: recordingOf(found, values) };
  const read = reads.start();
  const melodies = await Promise.all(answer.matches.map(({ id }) => readMelody(read, id)));
  const pairs = melodies.map((melody, i) => ({ match: answer.matches[i], melody }));
  const matches = pairs.map(({ match, melody }) => ({
    ...match,
    family: familyAt(melody, match.seconds),
  }));
  const whose = values.like ? titleOf(answer.query) : "Yours";

  drawRows(
    $("heard"),
    [{ ...answer, matches }],
    () => "query",
    (now) => queryCard(now, values),
  );
  const best = `The best ${count(pairs.length, "match", "matches")}. Shared passages have the same colour in both staves.`;
  if (!pairs.length) showOutcome("There is no other melody to compare with.");
  else showOutcome(answer.weak ? WEAK : best, { className: answer.weak ? "warning" : "" });
  drawRows(
    $("matches"),
    pairs,
    ({ match }) => match.id,
    (pair) => matchCard(pair, answer, whose),
  );

  const top = Number(values.top ?? PAGE_SIZE);
  const showMore = () => amend({ top: Math.min(top + PAGE_SIZE, MOST_MATCHES) });
  const hasMore = pairs.length === top && top < MOST_MATCHES;
  drawRows(
    $("more-matches"),
    hasMore ? [top] : [],
    () => "more",
    () => button("Show more", showMore, "more"),
  );
}
