// The dialog that asks for a family's name. It stays open until the name has been stored, so that
// a refusal loses nothing that was typed.

import { $, el, fill } from "../core/dom.js";
import { Reads } from "../core/requests.js";
import { clock, secondsIn } from "../core/words.js";
import { movePlayer, playButton, positionIn } from "../sound/sound.js";

const reads = new Reads();

export const tidyName = (text) => text.trim().replace(/\s+/g, " ");

async function offerKnownNames() {
  const { items } = await reads.start()("families", { q: $("new-name").value, limit: 20 });
  fill($("known-names"), ...items.map(({ family }) => el("option", { value: family })));
}

// `[start, end]` in seconds, where the dialog asks for them.
export function typedTimes() {
  const [start, end] = ["stretch-start", "stretch-end"].map((id) => secondsIn($(id).value));
  if (start < end) return [start, end];
  throw new Error("Give a start and a later end, such as 1:05 and 3:40.");
}

// The dialog makes all else deaf, so while it asks for times the player stands in it.
function askTimesIn(sound) {
  $("stretch-times").hidden = !sound;
  movePlayer(sound && $("stretch-times"));
  $("naming").onclose = () => $("naming").open || movePlayer(null);
  if (!sound) return;
  fill($("stretch-sound"), playButton("Play the recording", sound));
  for (const id of ["stretch-start", "stretch-end"]) {
    $(id).value = "";
    $(`${id}-now`).onclick = () => {
      const seconds = positionIn(sound);
      showProblem(seconds === null ? "Play the recording first, or type the time." : "");
      if (seconds !== null) $(id).value = clock(seconds);
    };
  }
}

// `taken` is the name of another family, which the person may choose to join.
function showProblem(text, taken, joining) {
  $("naming-problem").textContent = text;
  $("merge").hidden = !taken;
  $("merge").textContent = `${joining} ${taken}`;
}

// `store(name, merge)` makes the decision. The name is null for "take it out". With a sound
// as `timesIn`, the dialog also asks for a start and an end in that.
export function askName({
  heading,
  name,
  canTakeOut = false,
  timesIn = null,
  joining = "Put it in",
  store,
}) {
  const form = $("naming").querySelector("form");
  let isStoring = false;

  async function submit(chosen, merge = false) {
    if (isStoring) return;
    if (chosen === "") return showProblem("Type a name for the family.");
    isStoring = true;
    const isStillOpen = () => $("naming").open && form.onsubmit === onSubmit;
    try {
      await store(chosen, merge);
      if (isStillOpen()) $("naming").close();
    } catch (error) {
      if (!isStillOpen()) throw error;
      const question = `There is already a family ${error.taken}. Choose it, or another name.`;
      showProblem(error.taken ? question : error.message, error.taken, joining);
    } finally {
      isStoring = false;
    }
  }

  function onSubmit(event) {
    event.preventDefault();
    submit(tidyName($("new-name").value));
  }

  form.onsubmit = onSubmit;
  $("merge").onclick = () => submit(tidyName($("new-name").value), true);
  $("take-out").onclick = () => submit(null);
  $("cancel-naming").onclick = () => $("naming").close();
  $("new-name").oninput = () => {
    showProblem("");
    offerKnownNames();
  };
  $("naming-heading").textContent = heading;
  $("take-out").hidden = !canTakeOut;
  askTimesIn(timesIn);
  $("new-name").value = name ?? "";
  showProblem("");
  $("naming").showModal();
  $("new-name").select();
}
