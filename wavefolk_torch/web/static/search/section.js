// Search: the address says what is asked, and this section asks it and shows the answer.
//
// The query is one of these:
//   notes           typed text, and which `reading` of its octaves, if not the best one
//   like            the id of a member of the collection, with `start` and `end` if it is a stretch
//   along           the id of a recording of the collection, for its timeline
//   files           a token for files that this browser keeps, with the `file` that is searched
//                   (by its `place` among them) and the `tune` in it. `heard` has the file's notes,
//                   for a browser that lacks it. With `notes`, those correct a recording.
//                   A long recording is a tape, and gets a timeline. `timeline` says otherwise, and
//                   `job` is the server's work on it.
// Its options are `from_start`, `where` and `top`.

import { amend, here, link } from "../core/address.js";
import { collectionKnown, filesStamp, stamp } from "../core/collection.js";
import { $ } from "../core/dom.js";
import { Reads, wasCancelled } from "../core/requests.js";
import { keptFiles } from "./files.js";
import { offerHeardNotes, setUpForm, showForm, showNarrowing } from "./form.js";
import { namesOf } from "./notes.js";
import { clearResults, showFailure, showFileChoice, showResults } from "./results.js";
import { askTimeline, isHeardAsTape, isTape, showTimeline } from "./timeline.js";

const MAX_FILE_BYTES = 256 * 2 ** 20;
const NOTES_IN_A_LINK = 120;

const reads = new Reads();
let asked = {}; // the query's `name`, the `stamp` of what it searched, and its `answer`

// Resolves to the server's answer, with the `file` that was sent, if any.
async function ask(read, values) {
  const { notes, like, start, end, reading, tune, from_start, where, top } = values;
  const options = { from_start, where, top };
  const timeline = async (file) => ({ timeline: await askTimeline(read, file, values) });
  if (like) return read("similar", { id: like, start, end, where, top });
  if (values.along) return timeline(null);
  if (!values.files) return read("search", { ...options, reading }, { notes });

  const kept = (await keptFiles(values.files))[values.place ?? 0];
  const file = kept instanceof Blob ? kept : null;
  if (await isTape(file, values)) return timeline(file);
  if (file?.size > MAX_FILE_BYTES) {
    throw new Error(`${file.name} is larger than the limit of 256 MB. Cut it, or save it as mp3.`);
  }
  if (file) {
    const answer = await read("search", { ...options, file: file.name, tune, notes }, file);
    return isHeardAsTape(answer, values) ? timeline(file) : { ...answer, file };
  }
  if (!notes && !values.heard) {
    throw new Error(`This browser does not have ${values.file}. Choose or drop it again.`);
  }
  const answer = await read("search", options, { notes: notes ?? values.heard });
  const remark = `This browser does not have ${values.file}, so only its notes were searched.`;
  return { ...answer, remarks: [remark] };
}

const nameOf = (values) => link("search", { ...values, heard: null, job: null });
const isShown = (name) => here().section === "search" && nameOf(here().values) === name;

// Decisions change who is searched only if the conditions ask for a family.
const stampFor = ({ where }) =>
  where.some((condition) => /^\W*family\W*[=!<>]/i.test(condition)) ? stamp() : filesStamp();

export const setUp = setUpForm;

export async function show(values, { isStep }) {
  const name = nameOf(values);
  const hasQuery = Boolean(values.notes || values.like || values.along || values.files);
  if (isStep) showForm(values);
  if (name !== asked.name) {
    reads.cancel();
    const isMoreOfTheSame = nameOf({ ...values, top: null }) === asked.nameWithoutTop;
    if (!isMoreOfTheSame) clearResults(hasQuery ? "Searching…" : "");
    asked = { name, nameWithoutTop: nameOf({ ...values, top: null }) };
  }
  const mine = asked;
  await Promise.all([collectionKnown, showFileChoice(values)]);
  if (asked !== mine) return null;
  showNarrowing(values.where);
  if (!hasQuery) return null;

  // The server may have let a tape go, so each step to a timeline asks for it again.
  if (mine.stamp !== stampFor(values) || (isStep && mine.isTimeline)) {
    mine.stamp = stampFor(values);
    mine.answer = ask(reads.start(), values);
  }
  try {
    const answer = await mine.answer;
    mine.isTimeline = Boolean(answer.timeline);
    if (answer.file && !values.notes && isShown(name)) {
      if (answer.heard) offerHeardNotes(namesOf(answer.query));
      const heard = namesOf(answer.query, NOTES_IN_A_LINK);
      if (heard !== here().values.heard) amend({ heard });
    }
    await (answer.timeline ? showTimeline(answer.timeline, values) : showResults(answer, values));
  } catch (error) {
    if (wasCancelled(error)) throw error;
    if (asked !== mine) return null;
    mine.stamp = null; // so that the same search can be tried again
    showFailure(error, values, () => show(here().values, {}));
  }
  return $("answer");
}
