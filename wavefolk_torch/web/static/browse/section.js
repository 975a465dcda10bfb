// Browse: the lists of families and melodies, and beside them the one that is opened.
//
// The address has the filter `q` and the conditions `where`. What is opened is a family by its
// `family_id` or its name `family`, a melody by its `id`, a stretch with its `start` and `end` too,
// or all the `unlabelled`. With `staves`, a family has plain staves in place of its aligned score.

import { amend, go, here, link, linkWith } from "../core/address.js";
import { collection, collectionKnown } from "../core/collection.js";
import { $, el, soft } from "../core/dom.js";
import { readList } from "../core/requests.js";
import { numeral, spanOf, titleOf } from "../core/words.js";
import { drawRows, PagedList } from "../parts/lists.js";
import { Narrowing } from "../parts/records.js";
import { memberKey } from "../parts/tune.js";
import { showOpened } from "./opened.js";

const TYPING_MILLISECONDS = 150;
let families, titles, narrowing;
let typingTimer = null;
let hasStepped = false; // since the focus was last moved. Only the person's own step moves it

function entry({ text, remark, href }) {
  return el("a", { href }, el("span", {}, text), remark && soft(remark));
}

// Links keep the filter, so that the lists stay as they are when something is opened.
function showLists({ q, where }) {
  const linkTo = (opened) => link("browse", { q, where, ...opened });
  const isFiltered = Boolean(q || where.length);
  const source = (path, entryOf, nothing) => ({
    name: `${path} ${linkTo({})}`,
    nothing,
    async load(read, wanted) {
      const { total, items } = await readList(read, path, { q, where }, wanted);
      $(`${path}-found`).textContent = numeral(total);
      return { total, items: items.map(entryOf) };
    },
  });
  const familyEntry = ({ id, family, size, fitting = size }) => ({
    key: id,
    text: family,
    remark: fitting < size ? `${numeral(fitting)} of ${numeral(size)}` : numeral(size),
    href: linkTo({ family_id: id }),
  });
  const melodyEntry = (melody) => ({
    key: memberKey(melody),
    text: titleOf(melody),
    remark: melody.stretch ? spanOf(melody.stretch) : melody.title && melody.id,
    href: linkTo({ id: melody.id, ...melody.stretch }),
  });
  const unlabelled = {
    text: "Melodies without a family",
    remark: isFiltered ? "" : numeral(collection.unlabelled),
    href: linkTo({ unlabelled: true }),
  };
  drawRows($("unlabelled"), collection.unlabelled ? [unlabelled] : [], () => "unlabelled", entry);
  const noFamily = isFiltered ? "No family fits." : "None yet. Review proposes some.";
  return Promise.all([
    families.show(source("families", familyEntry, noFamily)),
    titles.show(source("melodies", melodyEntry, "No melody fits.")),
  ]);
}

function markOpened() {
  const openedBy = (hash) => hash.match(/\b(family_id|id|start|end|unlabelled)=[^&]*/g)?.join();
  for (const anchor of $("view-browse").querySelectorAll(".list a")) {
    anchor.ariaCurrent = openedBy(anchor.hash) === openedBy(location.hash) ? "true" : null;
  }
}

function applyFilter() {
  typingTimer = null;
  if (here().section === "browse") amend({ q: $("filter").value || null });
}

export function setUp() {
  const rows = { pageSize: 50, keyOf: ({ key }) => key, draw: entry };
  families = new PagedList($("families"), rows);
  titles = new PagedList($("titles"), rows);
  narrowing = new Narrowing($("browse-narrowing"), (where) => go(linkWith({ where })));
  $("filter").oninput = () => {
    clearTimeout(typingTimer);
    typingTimer = setTimeout(applyFilter, TYPING_MILLISECONDS);
  };
}

export async function show(values, { isStep }) {
  hasStepped ||= isStep;
  const q = values.q ?? "";
  if (typingTimer === null && $("filter").value !== q) $("filter").value = q;
  await collectionKnown;
  narrowing.show(values.where);
  markOpened();
  const [isOpened] = await Promise.all([showOpened(values), showLists(values).then(markOpened)]);
  const takesFocus = isOpened && hasStepped && document.activeElement !== $("filter");
  hasStepped = false;
  if (takesFocus) $("shown").focus({ preventScroll: true });
  return isOpened ? $("shown") : null;
}
