// Accepting and rejecting what discover and audit suggest.

import { $, button, call, count, el, grow, paged, row, showCounts, soft } from "./common.js";
import { tune } from "./tune.js";

const HEADINGS = {
  family: ({ members }) => `A new family of ${members.length}`,
  addition: ({ members, family }) => `${count(members.length, "melody fits", "melodies fit")} ${family}`,
  doubt: ({ was, family }) => `Labelled ${was}, but closer to ${family}`,
  merge: ({ was, family }) => `${was} and ${family} look like one family`,
  split: ({ was }) => `These stand apart from the rest of ${was}`,
};
let timer;

const filter = () => ({ kind: $("kind").value, open: $("open").checked });
const melodyOf = (id) => call("melody", { id });

async function showTally() {
  const { total, decided } = await call("review", { ...filter(), open: false, limit: 1 });
  $("tally").textContent = `${decided.toLocaleString("en")} of ${count(total, "suggestion", "suggestions")} decided`;
}

async function card(suggestion) {
  const { key, members, witnesses, kind } = suggestion;
  const chosen = new Set(suggestion.decision?.members ?? members);
  const name = el("input", { className: "family-name", value: suggestion.decision?.family ?? suggestion.family, ariaLabel: "Name of the family" });
  const verdict = el("strong");
  const [accept, reject] = [button("Accept", () => decide("accepted"), "primary"), button("Reject", () => decide("rejected"))];
  const undo = button("Undo", () => decide(null));
  const list = el("div");
  const article = el("article", {}, el("h3", {}, HEADINGS[kind](suggestion)), row(soft("Family"), name, grow(), verdict, accept, reject, undo), list);

  function show(decision) {
    article.className = `card ${decision?.verdict ?? ""}`;
    article.dataset.decided = accept.hidden = reject.hidden = name.disabled = Boolean(decision);
    undo.hidden = !decision;
    verdict.textContent = { accepted: "Accepted", rejected: "Rejected" }[decision?.verdict] ?? "";
  }

  async function decide(verdict) {
    const family = verdict === "accepted" ? name.value : undefined;
    show((await call(`review/${key}`, {}, { verdict, family, members: [...chosen] }, "PUT")).decision);
    (verdict ? undo : accept).focus();
    await Promise.all([showTally(), showCounts()]);
  }

  async function member(id) {
    const onchange = ({ target }) => (target.checked ? chosen.add(id) : chosen.delete(id));
    const box = el("input", { type: "checkbox", checked: chosen.has(id), ariaLabel: `Include ${id}`, onchange });
    return tune(await melodyOf(id), { before: members.length > 1 && box });
  }

  show(suggestion.decision);
  await paged(list, (offset) => ({ total: members.length, items: members.slice(offset, offset + (offset ? 20 : 4)) }), member);
  for (const id of witnesses) article.append(tune(await melodyOf(id), { before: soft("Compare") }));
  return article;
}

export async function showReview() {
  clearTimeout(timer);
  $("kind").onchange = $("open").onchange = showReview;
  const state = await call("review", { limit: 1 });
  if (!state.ready) {
    $("tally").textContent = "Comparing all the melodies. A large archive takes some minutes, once.";
    $("suggestions").replaceChildren(el("progress", { max: state.melodies, value: state.compared, ariaLabel: "Melodies compared" }));
    timer = setTimeout(showReview, 700);
    return;
  }
  // Those that were decided since have left the list of undecided ones.
  const gone = () => ($("open").checked ? $("suggestions").querySelectorAll("[data-decided=true]").length : 0);
  const load = (offset) => call("review", { ...filter(), limit: 6, offset: offset && offset - gone() }).then((page) => ({ ...page, total: page.total + (offset && gone()) }));
  await Promise.all([showTally(), paged($("suggestions"), load, card, "There is nothing to review here.")]);
}
