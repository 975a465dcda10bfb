// Changing families by hand, and taking such a decision back.

import { keepNarrowed } from "../core/address.js";
import { collection, decide } from "../core/collection.js";
import { button, el } from "../core/dom.js";
import { showError, showNews } from "../core/messages.js";
import { spanOf, titleOf } from "../core/words.js";
import { askName, typedTimes } from "./naming.js";

// `send(revision)` asks the server to undo or redo. It refuses if decisions after that revision
// rest on this one, and the person is then told what they are, and may insist.
export async function unlessOvertaken(send, revision, insistLabel = "Undo anyway") {
  try {
    const { notice } = await send(revision);
    if (notice) showNews(notice);
  } catch (error) {
    if (error.status !== 409) throw error;
    const insist = () => unlessOvertaken(send, error.revision, insistLabel);
    showError(error, button(insistLabel, insist));
  }
}

export function offerUndo({ number, summary }) {
  async function undo(revision) {
    const answer = await decide("POST", "undo", () => ({ number, revision }));
    showNews(`Undone: ${summary}`);
    return answer;
  }
  showNews(
    summary,
    button("Undo", () => unlessOvertaken(undo, number)),
  );
}

// Gives a function that stores a decision on what the person sees now. If someone else has been
// quicker, it is refused once: the person then knows, and a second try goes through.
function deciding(path) {
  let seen = collection.revision;
  return async (body) => {
    try {
      offerUndo(
        await decide("POST", path, () => ({ ...body, revision: seen ?? collection.revision })),
      );
    } catch (error) {
      if (error.status === 409 && !error.taken) seen = null;
      throw error;
    }
  };
}

export function chooseFamily(melody) {
  const assign = deciding("assign");
  askName({
    heading: `The family of ${titleOf(melody)}`,
    name: melody.family,
    canTakeOut: Boolean(melody.family),
    store: (family, merge) =>
      family === melody.family || assign({ ids: [melody.id], family, merge }),
  });
}

// `stretch` is `{start, end, family}`. Without one, the person gives its times, by the `sound`.
export function chooseStretchFamily(recording, stretch, { proposedName, sound } = {}) {
  const assign = deciding("assign");
  const times = () => (stretch ? [stretch.start, stretch.end] : typedTimes());
  askName({
    heading: `The family of ${stretch ? spanOf(stretch) : "a stretch"} in ${titleOf(recording)}`,
    name: stretch?.family ?? proposedName,
    canTakeOut: Boolean(stretch?.family),
    timesIn: !stretch && sound,
    store: (family, merge) => assign({ ids: [recording.id], stretch: times(), family, merge }),
  });
}

export const familyLink = (family) =>
  keepNarrowed(el("a", { className: "family" }, family), "browse", { family });

export function renameFamily(family) {
  const rename = deciding("rename");
  askName({
    heading: `Rename ${family}, or give another family's name to merge the two`,
    name: family,
    joining: "Merge into",
    store: (name, merge) => name === family || rename({ family, name, merge }),
  });
}
