// Shows the view that the address names, so that reloading and going back work.

import { showBrowse } from "./browse.js";
import { $, showCounts, showError } from "./common.js";
import { showReview } from "./review.js";
import { setUpSearch } from "./search.js";
import { stop } from "./sound.js";

const VIEWS = { search: () => {}, browse: showBrowse, review: showReview };

function route() {
  const [asked, values] = location.hash.slice(1).split("?");
  const view = Object.hasOwn(VIEWS, asked) ? asked : "search";
  const isArriving = $(`view-${view}`).hidden;
  for (const name in VIEWS) $(`view-${name}`).hidden = name !== view;
  for (const tab of document.querySelectorAll("nav a")) tab.ariaCurrent = tab.hash === `#${view}` ? "page" : null;
  stop();
  if (view !== "search") showError(null);
  VIEWS[view](new URLSearchParams(values), isArriving);
}

addEventListener("unhandledrejection", ({ reason }) => showError(reason));
addEventListener("hashchange", route);
setUpSearch();
showCounts();
route();
