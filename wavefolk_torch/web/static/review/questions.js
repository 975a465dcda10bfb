// What the catalogue asks after files have changed, such as whether to follow a changed label.

import { decide } from "../core/collection.js";
import { $, button, el, grow, row, tools } from "../core/dom.js";
import { readList } from "../core/requests.js";
import { offerUndo } from "../parts/families.js";
import { PagedList } from "../parts/lists.js";
import { readMelody, tune } from "../parts/tune.js";

let list;

function question({ key, text, details, yes, no, revision, melody }) {
  // The buttons stay off until the answered question has gone from the list.
  async function answer(same) {
    for (const one of buttons) one.disabled = true;
    try {
      offerUndo(await decide("PUT", `questions/${key}`, () => ({ same, revision })));
    } catch (error) {
      for (const one of buttons) one.disabled = false;
      throw error;
    }
  }
  const buttons = [button(yes, () => answer(true), "primary"), button(no, () => answer(false), "")];
  const heading = row(el("h3", {}, text), grow(), tools(...buttons));
  const changes = el("ul", { className: "changes" }, ...details.map((line) => el("li", {}, line)));
  const subject = melody ? tune(melody, { editable: false }) : details.length > 0 && changes;
  return el("div", { className: "card question" }, heading, subject);
}

async function load(read, wanted) {
  const { total, items } = await readList(read, "questions", {}, wanted);
  // The other kinds are about many tunes, for which no one staff can stand.
  const withMelody = async (item) =>
    item.kind === "identity" ? { ...item, melody: await readMelody(read, item.id) } : item;
  return { total, items: await Promise.all(items.map(withMelody)) };
}

export function setUpQuestions() {
  list = new PagedList($("questions"), { pageSize: 6, keyOf: ({ key }) => key, draw: question });
}

export const showQuestions = () => list.show({ name: "questions", load, nothing: "" });
