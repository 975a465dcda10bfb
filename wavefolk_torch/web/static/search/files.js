// The files and recordings that were searched with. The browser keeps them for a week, under the
// token that is in the address, so that a reload and Back find them again.

const KEPT_MILLISECONDS = 7 * 24 * 3600 * 1000;
const LARGEST_KEPT = 256 * 2 ** 20; // bytes. Of a larger tape, only the name outlives a reload.
const LARGEST_COPIED = 16 * 2 ** 20; // bytes
const inMemory = new Map(); // which also serves where the browser refuses to store anything

const resultOf = (request) =>
  new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });

async function openStore() {
  const opening = indexedDB.open("wavefolk");
  opening.onupgradeneeded = () => opening.result.createObjectStore("files");
  return (await resultOf(opening)).transaction("files", "readwrite").objectStore("files");
}

// Tokens begin with their time, so the old ones are a range of keys.
const tokenAt = (time) => time.toString(36);

// A copy still serves when the file is renamed or moved.
async function copyOf(file) {
  if (file.size > LARGEST_COPIED) return file;
  const content = await file.arrayBuffer().catch(() => null); // searching it will say why not
  return content ? new File([content], file.name, { type: file.type }) : file;
}

export function keepFiles(files) {
  const token = tokenAt(Date.now()) + Math.random().toString(36).slice(2, 6);
  const copying = Promise.all(files.map(copyOf));
  inMemory.set(token, copying);
  async function store() {
    const kept = (await copying).map((file) =>
      file.size > LARGEST_KEPT ? { name: file.name } : file,
    );
    (await openStore()).put(kept, token);
  }
  store().catch(() => null);
  return token;
}

// An empty list if they are gone, or were another browser's.
export async function keptFiles(token) {
  if (inMemory.has(token)) return inMemory.get(token);
  const stored = openStore().then((store) => resultOf(store.get(token)));
  return (await stored.catch(() => null)) ?? [];
}

export function forgetOldFiles() {
  openStore()
    .then((store) => store.delete(IDBKeyRange.upperBound(tokenAt(Date.now() - KEPT_MILLISECONDS))))
    .catch(() => null);
}
