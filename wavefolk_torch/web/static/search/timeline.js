// A tape: which tunes are played when. Each stretch plays from the tape, beside the matched staff.

import { amend, go, here, link, linkWith } from "../core/address.js";
import {
  $,
  bringIntoView,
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
import { recall, remember } from "../core/memory.js";
import { unlessGone, urlOf, write } from "../core/requests.js";
import { clock, count, onlyWhere, spanOf, titleOf } from "../core/words.js";
import { downloadButton } from "../parts/downloads.js";
import { drawRows } from "../parts/lists.js";
import { HEARD_QUARTER, stretchFamily } from "../parts/recordings.js";
import { sharedNotes } from "../parts/staff.js";
import { readMelody, scoreBadge, tune } from "../parts/tune.js";
import { play, playButton } from "../sound/sound.js";
import { recordingSound } from "../sound/sounds.js";
import { reads, showOutcome } from "./results.js";

const LONGEST_CLIP = 90; // seconds
const LARGEST_CLIP = 16 * 2 ** 20; // bytes, for a recording whose length the browser cannot tell
const MAYBE_SOUND = /^$|audio|video|ogg|octet/; // of a file's media type
const POLL_MILLISECONDS = 700;
const UNNAMED = { unknown: "Music that is not in the collection", speech: "Speech" };

let shownJob = null; // its id, which changes if the tape has to be sent again

// NaN if it is no sound that the browser knows, and Infinity if it does not state its length.
function secondsOf(file) {
  const audio = new Audio(URL.createObjectURL(file));
  return new Promise((resolve) => {
    audio.onloadedmetadata = audio.onerror = () => resolve(audio.duration);
    setTimeout(() => resolve(NaN), 2000); // Safari on iOS loads nothing before a tap
  }).finally(() => URL.revokeObjectURL(audio.src));
}

// The server keeps a tape that it was sent. So a tab notes the job of each, and comes back to it.
const jobName = ({ files, place }) => `job ${[files, place ?? 0]}`;

export async function isTape(file, values) {
  const { timeline, job, notes, heard } = values;
  if (timeline) return timeline === "true";
  if (job || notes) return Boolean(job);
  if (!file) return !heard && Boolean(recall(jobName(values)));
  const seconds = await secondsOf(file);
  if (Number.isFinite(seconds)) return seconds > LONGEST_CLIP;
  return file.size > LARGEST_CLIP && MAYBE_SOUND.test(file.type);
}

// Where the browser could not tell the length, the search has.
export const isHeardAsTape = ({ heard, query }, { timeline, notes }) =>
  heard && !timeline && !notes && query.onset.at(-1) * HEARD_QUARTER > LONGEST_CLIP;

const jobPath = (id) => `timelines/${encodeURIComponent(id)}`;
const removeJob = (id) => write("DELETE", jobPath(id), () => undefined);

async function findOrStartJob(read, file, values) {
  const { along, where } = values;
  if (along) return read("timelines", { id: along, where }, {}); // the server knows if it has it
  const id = recall(jobName(values)) ?? values.job;
  const known = id && (await read(jobPath(id), { where }).catch(unlessGone));
  if (known && (known.state !== "failed" || !file)) return known;
  if (!file) {
    throw new Error(
      `The timeline of ${values.file} is no longer kept. Choose or drop the file again.`,
    );
  }
  if (known) await removeJob(id);
  showOutcome(`Sending ${file.name}…`);
  const job = await read("timelines", { file: file.name, where }, file);
  remember(jobName(values), job.id);
  return job;
}

// Resolves to the finished job. The server begins anew if the collection's tunes have changed.
export async function askTimeline(read, file, values) {
  let job = await findOrStartJob(read, file, values);
  shownJob = job.id;
  const progress = el("progress", { ariaLabel: "Seconds analysed" });
  function cancel() {
    go(link("search", { where: values.where }));
    return removeJob(job.id);
  }
  const controls = [progress, button("Cancel", cancel, "more")];
  while (true) {
    const now = here();
    const isOwnAddress = now.section === "search" && now.values.files;
    if (isOwnAddress && now.values.job !== job.id) amend({ job: job.id });
    if (job.state === "failed") throw Object.assign(new Error(job.error), { mayPass: true });
    if (job.state === "done") return job;
    const ofTotal = job.total ? ` of ${clock(job.total)}` : "";
    const doing = job.state === "waiting" ? "Waiting to listen to" : "Listening to";
    showOutcome(`${doing} ${fileName(job)}: ${clock(job.done)}${ofTotal}`);
    if (!progress.isConnected) fill($("more-matches"), ...controls);
    if (job.total) Object.assign(progress, { max: job.total, value: job.done });
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
    job = await read(jobPath(job.id), { where: values.where }).catch((error) => {
      throw Object.assign(error, { mayPass: true });
    });
  }
}

const fileName = (job) => job.file.split(/[\\/]/).at(-1); // a member has its whole path
const nameOf = (stretch) =>
  stretch.id ? titleOf(stretch) : (UNNAMED[stretch.kind] ?? UNNAMED.unknown);

function soundOf(job, stretch) {
  const title = `${fileName(job)}, ${spanOf(stretch)}`;
  return recordingSound(
    `tape ${stretch.start}`,
    title,
    () => urlOf(`timelines/${shownJob}/sound`),
    stretch,
  );
}

// The whole tape from left to right. A click on a stretch plays it and goes to its card.
function overview(job) {
  function block(stretch, i) {
    const label = `${spanOf(stretch)}: ${nameOf(stretch)}`;
    const className = !stretch.id ? "unnamed" : stretch.weak ? "weak" : "";
    function onclick() {
      bringIntoView($("matches").children[i]);
      return play(soundOf(job, stretch));
    }
    const element = el("button", {
      type: "button",
      className,
      title: label,
      ariaLabel: label,
      onclick,
    });
    element.style.left = `${(100 * stretch.start) / job.seconds}%`;
    element.style.width = `${(100 * (stretch.end - stretch.start)) / job.seconds}%`;
    return element;
  }
  return el("div", { className: "overview" }, ...job.stretches.map(block));
}

function tapeCard(job, values) {
  const download = (text, format) =>
    downloadButton(text, `timelines/${job.id}/download`, { format, where: values.where });
  const actions = tools(
    download("Download as CSV", "csv"),
    download("Audacity labels", "audacity"),
    values.files && linkButton("Search it as one tune", linkWith({ timeline: "false", job: null })),
  );
  return card(
    row(
      el("h3", {}, `The tunes along ${fileName(job)}`),
      soft(clock(job.seconds)),
      grow(),
      actions,
    ),
    overview(job),
    ...job.notices.map(note),
  );
}

function stretchCard(job, { stretch, melody, recording }) {
  const heading = row(
    playButton("Play the tape", soundOf(job, stretch)),
    el("strong", {}, spanOf(stretch)),
    !melody && soft(nameOf(stretch)),
    melody &&
      stretch.weak &&
      el("span", { className: "doubtful" }, "A guess: no better than chance"),
    ...(recording
      ? stretchFamily(recording, stretch, melody && (melody.family ?? titleOf(melody)))
      : []),
  );
  const options = melody && {
    before: [scoreBadge(stretch)],
    colours: sharedNotes(stretch, "match"),
  };
  return el("article", { className: "card" }, heading, melody && tune(melody, options));
}

export async function showTimeline(job, values) {
  const read = reads.start();
  const member = values.along && (await readMelody(read, values.along));
  const recording = member && { id: member.id, title: member.title, stretches: member.stretches };
  const withMelody = async (stretch) => ({
    stretch,
    recording,
    melody: stretch.id && (await readMelody(read, stretch.id).catch(unlessGone)),
  });
  const rows = await Promise.all(job.stretches.map(withMelody));
  const named = rows.filter(({ stretch, melody }) => melody && !stretch.weak).length;
  const narrowed = values.where.length ? ` Searched ${onlyWhere(values.where)}.` : "";
  fill($("more-matches"));
  drawRows(
    $("heard"),
    [job],
    () => "tape",
    () => tapeCard(job, values),
  );
  showOutcome(
    `${count(rows.length, "stretch", "stretches")}, ${named} of them named with confidence.${narrowed}`,
  );
  drawRows(
    $("matches"),
    rows,
    ({ stretch }) => stretch.start,
    (one) => stretchCard(job, one),
  );
}
