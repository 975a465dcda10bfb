// A family note under note, with its tree. The server draws each row as a picture of the same
// width. They scroll together, while the names stay at the left and the consensus at the top.

import { link } from "../core/address.js";
import { el, grow, note, row, soft, tools, warning } from "../core/dom.js";
import { count } from "../core/words.js";
import { downloadButton } from "../parts/downloads.js";
import { drawRows } from "../parts/lists.js";
import { memberSound } from "../parts/recordings.js";
import { playButton } from "../sound/sound.js";
import { melodySound } from "../sound/sounds.js";

const LEGEND = [
  ["replaced", "another pitch"],
  ["added", "not in the consensus"],
  ["phrase", "end of a phrase"],
];
const TREE_CAUTION =
  "A tree shows likeness, and proves no descent. A number says in how many of 100 trees from " +
  "resampled columns its branch occurs.";

// As an image, an SVG can run nothing, whatever the names in it are.
function picture(svg, alt) {
  const file = new Blob([svg], { type: "image/svg+xml" });
  const image = el("img", { alt, src: URL.createObjectURL(file) });
  image.onload = () => URL.revokeObjectURL(image.src);
  return image;
}

// Notes play in the common key. A recording plays as it is.
function soundOf({ id, name, stretch, is_recording, melody }, family) {
  if (is_recording) return memberSound({ id }, stretch ?? {});
  return melodySound(JSON.stringify(["aligned", family, id]), name, melody);
}

function scoreRow(item, family) {
  const { id, stretch, name, title, remark, svg } = item;
  const isConsensus = id === null;
  const play = playButton("Play", soundOf(item, family));
  const label = isConsensus
    ? [soft("Stability"), el("strong", {}, name)]
    : [
        el("a", { href: link("browse", { id, ...stretch }), title: title || name }, title || name),
        soft([title && name, remark].filter(Boolean).join(", ")),
      ];
  const heading = el("div", { className: "who" }, el("div", {}, ...label), play);
  const className = isConsensus ? "strip consensus" : "strip";
  const properties = { className, role: "group", ariaLabel: name };
  return el("div", properties, heading, picture(svg, `Aligned staff of ${name}`));
}

const downloads = (query, formats) =>
  tools(
    ...Object.entries(formats).map(([format, text]) =>
      downloadButton(text, "alignment/download", { ...query, format }),
    ),
  );

function scoreHeading({ query, left_out, beyond, problem, hasRows }) {
  const keys = LEGEND.map(([kind, text]) => el("span", { className: `soft key ${kind}` }, text));
  const rest =
    `This family is too large to align here, so ${count(beyond, "variant is", "variants are")} ` +
    "left out. Narrow it by a field of the records, or run wavefolk align for all of it.";
  const formats = { score: "Score as PDF", notes: "Notes as CSV" };
  return el(
    "div",
    {},
    problem && warning(problem),
    beyond > 0 && warning(rest),
    left_out.length > 0 && warning(`Not aligned: ${left_out.join("; ")}.`),
    hasRows && row(...keys, grow(), downloads(query, formats)),
  );
}

function treeSection({ query, tree }) {
  const formats = { tree: "Tree as PDF", newick: "Newick", nexus: "NEXUS" };
  return el(
    "div",
    { className: "family-tree" },
    row(el("h3", {}, "Its tree"), grow(), downloads(query, formats)),
    note(TREE_CAUTION),
    picture(tree, "The tree of the family's variants"),
  );
}

// `show(read, {family, where})` can be called again, and then changes only what differs.
export function alignedScore() {
  const [heading, treeBox] = [el("div", {}, note("Aligning…")), el("div")];
  const properties = { tabIndex: 0, role: "region", ariaLabel: "Aligned score", hidden: true };
  const strips = el("div", { className: "aligned", ...properties });
  let rows = [];
  async function show(read, query) {
    const { tree, left_out, beyond, problem, ...answer } = await readAlignment(read, query);
    rows = answer.rows;
    const described = { query, left_out, beyond, problem, hasRows: rows.length > 0 };
    drawRows(heading, [described], () => "heading", scoreHeading);
    const keyOf = ({ id, name }) => JSON.stringify([id, name]);
    drawRows(strips, rows, keyOf, (item) => scoreRow(item, query.family));
    strips.hidden = !described.hasRows;
    drawRows(treeBox, tree ? [{ query, tree }] : [], () => "tree", treeSection);
  }
  const hasOriginal = () => rows.some(({ melody }) => melody.has_original);
  return { element: el("div", {}, heading, strips, treeBox), show, hasOriginal };
}

// A refusal is shown in place of the score, so that the family's heading stays.
async function readAlignment(read, query) {
  try {
    return await read("alignment", query);
  } catch (error) {
    if (error.status !== 400) throw error;
    return { rows: [], left_out: [], beyond: 0, problem: error.message };
  }
}
