// Saving files. They are fetched first, so that a refusal is shown and not saved as the file.

import { button, el } from "../core/dom.js";
import { readOnce } from "../core/requests.js";

const FORMATS = {
  abc: ["ABC", "Download the melody as ABC"],
  midi: ["MIDI", "Download the melody as MIDI"],
  original: ["Original", "Download the source itself, with its chords and ornaments"],
};

export function save(file) {
  const href = URL.createObjectURL(file);
  el("a", { href, download: file.name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

// A link that can also be copied, or opened by other means.
export function downloadOnClick(anchor, path, query) {
  anchor.onclick = async (event) => {
    event.preventDefault();
    save(await readOnce(path, query));
  };
  return anchor;
}

export const downloadButton = (text, path, query, body) =>
  button(text, async () => save(await readOnce(path, query, body)));

// `what` is `{id}`, `{id, start, end}` or `{family, where}` of the collection, or any `{melody}`.
export function downloadButtons(what, hasOriginal = false) {
  const [query, body] = what.melody ? [{}, what] : [what];
  return ["abc", "midi", ...(hasOriginal ? ["original"] : [])].map((format) => {
    const [text, title] = FORMATS[format];
    return Object.assign(downloadButton(text, "download", { ...query, format }, body), { title });
  });
}

function csvCell(value) {
  if (typeof value === "number") return String(value);
  // A spreadsheet would run text that begins like a formula.
  const text = String(value ?? "").replace(/^[=+\-@\t\r]/, "'$&");
  return /[",\n\r]/.test(text) ? `"${text.replaceAll('"', '""')}"` : text;
}

// `rows` are objects, and their keys are the columns.
export function saveTable(name, rows) {
  const columns = [...new Set(rows.flatMap(Object.keys))];
  const lines = [columns, ...rows.map((row) => columns.map((column) => row[column]))];
  const text = lines.map((cells) => `${cells.map(csvCell).join(",")}\r\n`).join("");
  // The byte-order mark tells Excel the encoding.
  save(new File(["\ufeff", text], name, { type: "text/csv" }));
}
