// What is shown of a recording that is a member of the collection.

import { link } from "../core/address.js";
import { button, el, linkButton, row, soft, tools } from "../core/dom.js";
import { urlOf } from "../core/requests.js";
import { spanOf, titleOf } from "../core/words.js";
import { playButton } from "../sound/sound.js";
import { recordingSound } from "../sound/sounds.js";
import { chooseStretchFamily, familyLink } from "./families.js";
import { staff } from "./staff.js";

export const HEARD_QUARTER = 0.5; // seconds: heard notes have the recording's own times
const SAME_TIME = 0.5; // seconds

export const soundAddress = (id) => urlOf("sound", { id });

export function memberSound(recording, { start = 0, end } = {}) {
  const name = `recording ${recording.id} from ${start} to ${end}`;
  return recordingSound(name, titleOf(recording), soundAddress(recording.id), { start, end });
}

// The family of the stretch in which these seconds lie, or else that of the whole recording.
export function familyAt({ family, stretches }, seconds) {
  const middle = seconds ? (seconds.start + seconds.end) / 2 : NaN;
  return stretches.findLast(({ start, end }) => start <= middle && middle <= end)?.family ?? family;
}

// The notes that were heard in these seconds. A whole tape would fill pages.
export function excerptStaff(recording, { start, end }, colours = []) {
  const notesBefore = (seconds) =>
    recording.onset.filter((time) => time * HEARD_QUARTER < seconds).length;
  const [first, stop] = [Math.max(notesBefore(start) - 1, 0), notesBefore(end)];
  if (stop <= first) return null;
  const excerpt = {
    onset: recording.onset.slice(first, stop).map((time) => time - recording.onset[first]),
    duration: recording.duration.slice(first, stop),
    pitch: recording.pitch.slice(first, stop),
    staff_notice: `The notes that were heard from ${spanOf({ start, end })}.`,
  };
  const inExcerpt = colours
    .map(([from, to]) => [Math.max(from - first, 1), Math.min(to, stop) - first])
    .filter(([from, to]) => from <= to);
  return staff(excerpt, inExcerpt);
}

// The family that these seconds were given, if any, and the button that changes it.
export function stretchFamily(recording, { start, end }, proposedName) {
  const isSame = (other) => Math.abs(other.start - start) + Math.abs(other.end - end) < SAME_TIME;
  const stretch = recording.stretches.find(isSame) ?? { start, end };
  const choose = () => chooseStretchFamily(recording, stretch, { proposedName });
  return [stretch.family && familyLink(stretch.family), button("Family of this stretch…", choose)];
}

// The stretches that have a family, and the ways to one more: the `matched` seconds, or any times.
export function stretchesOf(recording, matched) {
  const entry = (stretch) =>
    row(
      playButton("Play", memberSound(recording, stretch)),
      soft(spanOf(stretch)),
      ...stretchFamily(recording, stretch),
    );
  const choose = () => chooseStretchFamily(recording, matched, { sound: memberSound(recording) });
  const more = tools(
    linkButton("Name the tunes along it", link("search", { along: recording.id })),
    button(`Give ${matched ? spanOf(matched) : "a stretch"} a family…`, choose),
  );
  return el("div", {}, ...recording.stretches.map(entry), row(more));
}
