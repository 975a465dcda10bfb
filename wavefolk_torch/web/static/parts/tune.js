// One member of the collection, which is a melody, a recording or a stretch of a recording: its
// name and record, what can be done with it, and its staff.

import { keepNarrowed, link } from "../core/address.js";
import { button, el, grow, linkButton, note, row, soft, tools } from "../core/dom.js";
import { clock, spanOf, titleOf } from "../core/words.js";
import { playButton } from "../sound/sound.js";
import { melodySound } from "../sound/sounds.js";
import { downloadButtons } from "./downloads.js";
import { chooseFamily, chooseStretchFamily, familyLink } from "./families.js";
import { excerptStaff, familyAt, memberSound, stretchesOf } from "./recordings.js";
import { recordOf } from "./records.js";
import { staff } from "./staff.js";

// Without the catalogue's revision, which would make it look changed after every decision.
export async function readMelody(read, id, stretch) {
  const melody = await read("melody", { id, ...stretch });
  delete melody.revision;
  return melody;
}

export const memberKey = ({ id, stretch }) => JSON.stringify([id, stretch]);

export const scoreBadge = ({ score }) =>
  el("span", { className: "score", title: "1 is note for note the same" }, score.toFixed(2));

function staffOf(melody, seconds, colours) {
  if (!melody.pitch.length) return note("Too few notes can be heard in it to draw a staff.");
  return seconds ? excerptStaff(melody, seconds, colours) : staff(melody, colours);
}

// `before` and `after` are more elements, for the start of the heading and for after Play.
// `seconds` says where a recording has matched.
export function tune(melody, options = {}) {
  const { before = [], after = [], colours, seconds, showFamily = true, editable = true } = options;
  const { id, title, stretch } = melody;
  const family = familyAt(melody, seconds);
  const sound = melody.is_recording
    ? memberSound(melody, stretch ?? { start: seconds?.start })
    : melodySound(`melody ${id}`, titleOf(melody), melody);
  const choose = () =>
    stretch ? chooseStretchFamily(melody, { ...stretch, family }) : chooseFamily(melody);
  const hasNotes = melody.pitch.length > 0;
  const actions = tools(
    playButton(seconds ? `Play from ${clock(seconds.start)}` : "Play", sound),
    ...after,
    hasNotes && keepNarrowed(linkButton("Find similar"), "search", { like: id, ...stretch }),
    editable && button("Family…", choose),
    ...(editable && hasNotes ? downloadButtons({ id, ...stretch }, melody.has_original) : []),
    stretch && linkButton("Whole recording", link("browse", { id })),
  );
  const heading = row(
    ...before,
    el("h4", {}, titleOf(melody)),
    stretch && el("strong", {}, spanOf(stretch)),
    title && soft(id),
    showFamily && family && familyLink(family),
    grow(),
    actions,
  );
  return el(
    "div",
    { className: "tune" },
    heading,
    recordOf(melody),
    staffOf(melody, seconds, colours),
    melody.is_recording && editable && !stretch && stretchesOf(melody, seconds),
  );
}
