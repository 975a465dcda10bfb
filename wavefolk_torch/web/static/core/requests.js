// Every request to the server. The latest read wins, and writes go one at a time.

import { queryString } from "./address.js";

const NO_ANSWER = "wavefolk does not answer. Start it again, and this page carries on by itself.";
const LONGEST_PAGE = 1000; // rows that the server gives at once

export const urlOf = (path, query = {}) => `api/${path}?${queryString(query)}`;

// An error carries the server's JSON, such as `taken`, and the `status`.
async function request(path, query, { body, method = body ? "POST" : "GET", signal }) {
  const isJson = body && !(body instanceof Blob);
  const response = await fetch(urlOf(path, query), {
    method,
    signal,
    headers: isJson ? { "Content-Type": "application/json" } : {},
    body: isJson ? JSON.stringify(body) : body,
  }).catch(() => null);
  const content = await contentOf(response).catch(() => null);
  if (!response && body instanceof Blob) await checkFile(body);
  signal?.throwIfAborted();
  if (response?.ok && content) return content;
  throw errorOf(response, content);
}

function errorOf(response, content) {
  const status = response?.status;
  const isRefusal = status >= 400 && status < 500; // one that is not in JSON is a proxy's
  const cause = isRefusal ? `A proxy refused the request, with status ${status}.` : NO_ANSWER;
  return Object.assign(new Error(content?.error ?? cause), content, { status });
}

// A browser does not hold a chosen file, only the way to it.
async function checkFile(file) {
  const reader = file.stream().getReader();
  await reader.read().catch(() => {
    throw new Error(
      `${file.name} can no longer be read: it has been renamed, moved or changed since you ` +
        "chose it. Choose or drop it again.",
    );
  });
  await reader.cancel();
}

// Throws the reason why a sound, which is a File or an address, cannot be had. An audio element
// does not tell.
export async function checkSound(source) {
  if (source instanceof Blob) return checkFile(source);
  const response = await fetch(source, { headers: { Range: "bytes=0-0" } }).catch(() => null);
  if (!response?.ok) throw errorOf(response, await contentOf(response).catch(() => null));
}

async function contentOf(response) {
  const isFile = response.headers.has("Content-Disposition");
  if (!isFile && response.headers.get("Content-Type").includes("json")) return response.json();
  const blob = await response.blob();
  return new File([blob], fileNameIn(response.headers), { type: blob.type });
}

function fileNameIn(headers) {
  const disposition = headers.get("Content-Disposition") ?? "";
  const encoded = disposition.match(/filename\*=UTF-8''([^;]+)/i)?.[1];
  if (encoded) return decodeURIComponent(encoded);
  return disposition.match(/filename="?([^";]+)/)?.[1] ?? "";
}

// Reading

// The reads of one part of the page. Starting anew cancels those before, which then throw, so the
// code that waited for an outdated answer never draws it.
export class Reads {
  #controller = new AbortController();

  cancel() {
    this.#controller.abort();
  }

  // Gives `read(path, query, body)`, which resolves to JSON or a File.
  start() {
    this.cancel();
    const { signal } = (this.#controller = new AbortController());
    return (path, query = {}, body) => request(path, query, { body, signal });
  }
}

export const wasCancelled = (error) => error?.name === "AbortError";

// For `catch`: null in place of something that the server no longer has.
export const unlessGone = (error) => (error.status === 404 ? null : Promise.reject(error));

// For what no later read replaces, such as a download.
export const readOnce = (path, query, body) => new Reads().start()(path, query, body);

// The first `wanted` rows of a list, as `{total, items}` and whatever else its last page says.
export async function readList(read, path, query, wanted = Infinity) {
  const items = [];
  while (true) {
    const limit = Math.min(wanted - items.length, LONGEST_PAGE);
    const page = await read(path, { ...query, offset: items.length, limit });
    items.push(...(page.items ?? []));
    const isDone = !page.items?.length || items.length >= Math.min(wanted, page.total);
    if (isDone) return { ...page, items };
  }
}

// Writing

let lastWrite = Promise.resolve();
let unsaved = 0;

// `bodyOf` is called when the write's turn has come, so it can use the answers to earlier ones.
export function write(method, path, bodyOf) {
  const answer = lastWrite.then(() => request(path, {}, { method, body: bodyOf() }));
  unsaved += 1;
  lastWrite = answer.catch(() => null).then(() => (unsaved -= 1));
  return answer;
}

// The browser then asks before it closes the page.
addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
