// Shows the section that the address names, and again whenever the collection changes.
//
// A section has `setUp()`, and `show(values, {isStep})`, which may be called at any time: it draws
// only what differs from the screen. It resolves to the element that answers the step, if any.

import * as browse from "./browse/section.js";
import { followAddress, here, link } from "./core/address.js";
import { followCollection, onCollectionChange } from "./core/collection.js";
import { $, bringIntoView } from "./core/dom.js";
import { recall, remember } from "./core/memory.js";
import { clearError, clearNews, setUpMessages } from "./core/messages.js";
import { setUpSteadyClicks } from "./core/steady.js";
import * as decisions from "./history/section.js";
import * as review from "./review/section.js";
import * as search from "./search/section.js";
import { setUpSound, stopPlaying } from "./sound/sound.js";

const SECTIONS = { search, browse, review, history: decisions };

let arrival = null; // how to scroll once the latest step has been drawn

function showTabs(current) {
  remember(`address of ${current}`, location.hash || link(current));
  for (const tab of document.querySelectorAll("nav a")) {
    const { section } = tab.dataset;
    $(`view-${section}`).hidden = section !== current;
    tab.ariaCurrent = section === current ? "page" : null;
    tab.href = recall(`address of ${section}`) ?? link(section); // where it was left
  }
}

async function show({ isStep = false, isReturn = false }) {
  const { section, values } = here();
  const address = location.hash;
  if (isStep) {
    const isSameSection = !$(`view-${section}`).hidden;
    const wasLeftAt = recall(`scroll of ${address}`);
    arrival = { top: isReturn || !isSameSection ? wasLeftAt : null, isSameSection };
    stopPlaying();
    clearError();
    clearNews();
    $("naming").close();
  }
  showTabs(section);
  const answer = await SECTIONS[section].show(values, { isStep });
  if (!arrival || address !== location.hash) return;
  if (arrival.top !== null) scrollTo(0, arrival.top);
  else if (answer) bringIntoView(answer);
  else if (!arrival.isSameSection) scrollTo(0, 0);
  arrival = null;
}

history.scrollRestoration = "manual"; // the browser would scroll before the answers have come
addEventListener("scroll", () => arrival || remember(`scroll of ${location.hash}`, scrollY));
// Someone who has begun to scroll or type is not pulled away by a late answer. Capturing comes
// first, so that the Enter which starts a search does not also cancel the way to its answer.
for (const name of ["wheel", "touchmove", "input", "keydown"]) {
  addEventListener(name, () => (arrival = null), { passive: true, capture: true });
}

setUpMessages();
setUpSteadyClicks();
setUpSound();
for (const section of Object.values(SECTIONS)) section.setUp();
onCollectionChange(() => show({}));
followCollection();
followAddress(show);
