// What the server last said of the collection. The page asks every two seconds, and so follows
// changed files and the decisions of other tabs.

import { $, button, el, fill, grow, row } from "./dom.js";
import { recall, remember } from "./memory.js";
import { clearError, showNews } from "./messages.js";
import { Reads, wasCancelled, write } from "./requests.js";
import { steadily } from "./steady.js";
import { count, numeral } from "./words.js";

const POLL_MILLISECONDS = 2000;
const reads = new Reads();
const changes = new EventTarget();
let isReachable = true;
let markKnown;

// `version` grows when files change, and `revision` with each decision. `outages` counts the
// times that the server came back, perhaps with other tunes or a restored catalogue.
export const collection = { fields: [], notices: [], trouble: [], outages: 0 };
export const collectionKnown = new Promise((resolve) => (markKnown = resolve));

// Equal for as long as anything that was read from the server still holds.
export const filesStamp = () => `${collection.outages}/${collection.version}`;
export const stamp = () => `${filesStamp()}/${collection.revision}`;

export const onCollectionChange = (listener) => changes.addEventListener("change", listener);

function showHeader() {
  const { name, melodies, families, unlabelled } = collection;
  document.title = `${name} · wavefolk`;
  $("collection").textContent = name;
  $("counts").textContent = [
    count(melodies, "melody", "melodies"),
    count(families, "family", "families"),
    `${numeral(unlabelled)} without a family`,
  ].join(" · ");
}

// Trouble stays for as long as it lasts. A notice can be dismissed, and a new one is still shown.
function showBanners(trouble) {
  const dismissed = recall("dismissed notices") ?? [];
  const notices = collection.notices.filter((notice) => !dismissed.includes(notice)).join("\n");
  function dismiss() {
    remember("dismissed notices", collection.notices);
    showBanners(trouble);
  }
  steadily(() => {
    if ($("trouble").textContent !== trouble) $("trouble").textContent = trouble;
    if (($("notices").querySelector("span")?.textContent ?? "") === notices) return;
    fill($("notices"), notices && row(el("span", {}, notices), grow(), button("Dismiss", dismiss)));
  });
}

export async function checkCollection() {
  const before = { ...collection, stamp: stamp() };
  try {
    Object.assign(collection, await reads.start()("collection"));
  } catch (error) {
    if (wasCancelled(error)) return;
    isReachable = false;
    showBanners(error.message);
    return;
  }
  const hasRestarted = before.run && before.run !== collection.run; // perhaps between two polls
  if (!isReachable || hasRestarted || collection.revision < before.revision) {
    collection.outages += 1;
    clearError(); // which was about the outage
  }
  isReachable = true;
  steadily(showHeader);
  showBanners(collection.trouble.join("\n"));
  markKnown();
  if (before.revision === undefined || before.stamp === stamp()) return;
  if (before.version !== collection.version && collection.change) showNews(collection.change);
  changes.dispatchEvent(new Event("change"));
}

// Writes a decision. Whether it is taken or refused, the page then shows what holds.
export function decide(method, path, bodyOf) {
  return write(method, path, bodyOf).finally(() => void checkCollection());
}

export async function followCollection() {
  document.addEventListener("visibilitychange", () => document.hidden || checkCollection());
  while (true) {
    if (!document.hidden || collection.revision === undefined) await checkCollection();
    await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
  }
}
