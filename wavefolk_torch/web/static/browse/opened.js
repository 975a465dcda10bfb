// What is opened in Browse: a family, note under note or as plain staves, the melodies without a
// family, or one member. The lists are narrowed as the page is.

import { amend, here, linkWith } from "../core/address.js";
import { stamp } from "../core/collection.js";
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
  warning,
} from "../core/dom.js";
import { readList, Reads, wasCancelled } from "../core/requests.js";
import { count, numeral, onlyWhere } from "../core/words.js";
import { downloadButtons } from "../parts/downloads.js";
import { renameFamily } from "../parts/families.js";
import { drawRows, PagedList } from "../parts/lists.js";
import { memberKey, readMelody, tune } from "../parts/tune.js";
import { alignedScore } from "../variation/score.js";

const PAGE_SIZE = 30;
const GONE = {
  family: "There is no such family now. History shows what became of it.",
  melody: "There is no such melody now. Its file may have been renamed or removed.",
  stretch: "This stretch has no family now, or its recording has been renamed or removed.",
};

// Each of these makes a panel: `{element, load(read)}`. `load` is called again after each change.

// `ask(read)` gives the `query` for the melodies, and `describe(melodies, total)` the heading.
function listPanel(name, { showFamily, ask }) {
  const [heading, box] = [el("div"), el("div")];
  const draw = (melody) => tune(melody, { showFamily });
  const list = new PagedList(box, { pageSize: PAGE_SIZE, keyOf: memberKey, draw });
  async function load(read) {
    const { query, describe, drawHeading } = await ask(read);
    async function loadMelodies(read, wanted) {
      const { total, items } = await readList(read, "melodies", query, wanted);
      const melodies = await Promise.all(items.map((one) => readMelody(read, one.id, one.stretch)));
      drawRows(heading, [describe(melodies, total)], () => "heading", drawHeading);
      return { total, items: melodies };
    }
    await list.show({ name, load: loadMelodies, nothing: "There are none." });
  }
  return { element: card(heading, box), load, cancel: () => list.cancel() };
}

// `total` of its `size` members fit the conditions, and only those are shown and downloaded.
// `otherView` is the link between the aligned score and the plain staves.
function familyHeading({ family, total, size, where, hasOriginal, otherView }) {
  const rename = button("Rename or merge…", () => renameFamily(family));
  const downloads = total ? downloadButtons({ family, where }, hasOriginal) : [];
  const variants = count(size, "variant", "variants");
  const isPart = total < size && where.length > 0;
  return row(
    el("h2", {}, family),
    soft(isPart ? `${numeral(total)} of ${variants}, ${onlyWhere(where)}` : variants),
    isPart && changeButton("Show all", { where: [] }),
    grow(),
    tools(total > 1 && changeButton(...otherView), rename, ...downloads),
  );
}

// A link to here with some values changed. The others may change while it is shown.
function changeButton(text, changes) {
  const anchor = linkButton(text, linkWith(changes));
  anchor.onclick = () => void (anchor.href = linkWith(changes));
  return anchor;
}

async function readFamily(read, { family_id, family }) {
  const found = await read("family", family_id ? { id: family_id } : { name: family });
  // A name can change, and a family can be merged into another. The present id is the address.
  if (String(found.id) !== family_id && here().section === "browse") {
    queueMicrotask(() => amend({ family_id: found.id, family: null }));
  }
  return found;
}

function stavesPanel(name, values) {
  async function ask(read) {
    const [{ family, size }, { where }] = [await readFamily(read, values), values];
    const describe = (melodies, total) => ({
      family,
      total,
      size,
      where,
      hasOriginal: melodies.some((melody) => melody.has_original),
      otherView: ["Note under note", { staves: null }],
    });
    return { query: { family, where }, describe, drawHeading: familyHeading };
  }
  return { ...listPanel(name, { showFamily: false, ask }), gone: GONE.family };
}

// Fewer than two members leave nothing to align, and so are shown as plain staves.
function alignedPanel(name, values) {
  const [heading, score, staves] = [el("div"), alignedScore(), stavesPanel(name, values)];
  const aligned = card(heading, score.element);
  const element = el("div");
  const showOnly = (view) => view.parentNode === element || fill(element, view);
  async function load(read) {
    const [{ family, size }, { where }] = [await readFamily(read, values), values];
    const { total } = await read("melodies", { family, where, limit: 1 });
    if (total < 2) {
      await staves.load(read);
      return showOnly(staves.element);
    }
    const otherView = ["Plain staves", { staves: true }];
    const drawHeading = () => {
      const described = { family, total, size, where, hasOriginal: score.hasOriginal(), otherView };
      drawRows(heading, [described], () => "heading", familyHeading);
    };
    // Aligning can take a while, and nobody has to wait for it to reach the plain staves.
    drawHeading();
    showOnly(aligned);
    if (!element.isConnected) fill($("shown"), element);
    await score.show(read, { family, where });
    drawHeading();
  }
  return { element, load, cancel: staves.cancel, gone: GONE.family };
}

function unlabelledPanel(name, { q, where }) {
  const noun =
    q || where.length ? ["that fits the filter", "that fit the filter"] : ["melody", "melodies"];
  const drawHeading = (total) => row(el("h2", {}, "Without a family"), soft(count(total, ...noun)));
  const ask = () => ({
    query: { family: "", q, where },
    describe: (_, total) => total,
    drawHeading,
  });
  return listPanel(name, { showFamily: false, ask });
}

function memberPanel(id, stretch) {
  const element = card();
  const load = async (read) =>
    drawRows(element, [await readMelody(read, id, stretch)], memberKey, tune);
  return { element, load, gone: stretch ? GONE.stretch : GONE.melody };
}

function choosePanel({ family_id, family, staves, id, start, end, unlabelled, q, where }) {
  if (family_id || family) {
    const name = `family ${JSON.stringify([family_id, family, staves, where])}`;
    const makePanel = staves ? stavesPanel : alignedPanel;
    return [name, () => makePanel(name, { family_id, family, where })];
  }
  if (id) return [`melody ${[id, start, end]}`, () => memberPanel(id, start && { start, end })];
  if (unlabelled) {
    const name = `unlabelled ${JSON.stringify([q, where])}`;
    return [name, () => unlabelledPanel(name, { q, where })];
  }
  return [null, null];
}

const reads = new Reads();
let opened = { name: undefined }; // also its `panel`, the `stamp` it was loaded at, and `loading`

async function load(panel) {
  try {
    await panel.load(reads.start());
    if (!panel.element.isConnected) fill($("shown"), panel.element);
  } catch (error) {
    if (wasCancelled(error)) throw error;
    panel.cancel?.();
    const problem = (error.status === 404 && panel.gone) || error.message;
    const again = error.status !== 404 && button("Try again", () => load(panel));
    fill($("shown"), card(warning(problem), again));
  }
}

// Resolves to whether something is opened, once it is drawn.
export async function showOpened(values) {
  const [name, makePanel] = choosePanel(values);
  if (name !== opened.name) {
    reads.cancel();
    opened.panel?.cancel?.();
    opened = { name, panel: makePanel?.() };
    const hint = "Choose a family to see its variants note under note, or a single melody.";
    fill($("shown"), card(note(name ? "Loading…" : hint)));
  }
  if (opened.panel && opened.stamp !== stamp()) {
    opened.stamp = stamp();
    opened.loading = load(opened.panel);
  }
  await opened.loading;
  return Boolean(name);
}
