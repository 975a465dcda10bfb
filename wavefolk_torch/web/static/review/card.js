// One suggestion, and the person's verdict on it.
//
// A verdict shows at once and is stored in its turn, so that the next key already belongs to the
// next card. If the server refuses it, the card opens again as it was, and says why.

import { collection, decide } from "../core/collection.js";
import { $, button, el, fill, isOnScreen, row, soft, tools } from "../core/dom.js";
import { clearError, showError, showNews } from "../core/messages.js";
import { count, numeral } from "../core/words.js";
import { unlessOvertaken } from "../parts/families.js";
import { tidyName } from "../parts/naming.js";
import { draftOf, keepDraft, spendDrafts } from "./drafts.js";
import { Members } from "./members.js";
import { forgetVerdict, noteVerdict, numberVerdict, ownVerdicts } from "./verdicts.js";

const HEADINGS = {
  family: ({ members }) => `A new family of ${members.length}`,
  addition: ({ members, family }) =>
    `${count(members.length, "melody fits", "melodies fit")} ${family}`,
  doubt: ({ was, family }) => `Labelled ${was}, but closer to ${family}`,
  merge: ({ was, family }) => `${was} and ${family} look like one family`,
  split: ({ was }) => `These stand apart from the rest of ${was}`,
};
const headingOfAccepted = ({ members, family }, size) =>
  `${count(members.length, "melody", "melodies")} put in ${family}` +
  (size && size !== members.length ? `, which has ${numeral(size)} now` : "");
const VERDICTS = { accepted: "Accepted", rejected: "Rejected" };

export const cards = () => [...$("suggestions").children].map((element) => element.card);

export class Card {
  element = el("article", { tabIndex: -1, card: this });
  suggestion; // as the server last gave it
  decision; // as it is shown, which may be ahead of the server
  isOutdated = false;

  #heading = el("h3");
  #name = el("input", {
    className: "family-name",
    ariaLabel: "Name of the family",
    maxLength: 300,
  });
  #verdict = el("strong", { className: "verdict" });
  #accept = button("Accept", () => void this.decide("accepted"), "primary");
  #reject = button("Reject", () => void this.decide("rejected"), "");
  #undo = button("Undo", () => void this.undo(), "");
  #renaming = el("p", { className: "soft renaming", role: "status" });
  #problem = el("div", { className: "row warning" });
  #floatingProblem; // the same, as it is shown at the foot of the window
  #members;
  #listeners;
  #unsaved = 0; // writes that have not been answered
  #decidedAt; // the revision at which the person saw this decision

  constructor(suggestion, listeners /* {onChange, onOutdated} */) {
    this.#listeners = listeners;
    this.#members = this.#newMembers(suggestion);
    this.#name.oninput = () => this.#keepDraft();
    this.#name.onkeydown = (event) => {
      if (event.isComposing || event.repeat) return;
      if (event.key === "Escape") this.focus();
      if (event.key === "Enter") this.element.dispatchEvent(new Event("named", { bubbles: true }));
    };
    // Undo has a place of its own, so that it never appears under the click on a verdict.
    const actions = tools(this.#undo, this.#verdict, this.#accept, this.#reject);
    actions.classList.add("verdicts");
    this.element.dataset.key = suggestion.key;
    this.element.append(
      this.#heading,
      row(soft("Family"), this.#name, actions),
      this.#renaming,
      this.#problem,
      this.#members.element,
    );
    this.#take(suggestion);
    this.#fillIn();
  }

  get key() {
    return this.suggestion.key;
  }

  get isSaving() {
    return this.#unsaved > 0;
  }

  get isOpen() {
    return !this.decision && !this.isOutdated;
  }

  focus() {
    this.element.focus({ preventScroll: true });
  }

  visit() {
    this.focus();
    this.element.scrollIntoView({ block: "start" });
  }

  editName() {
    this.#name.focus();
    this.#name.select();
  }

  toggleMember(place) {
    if (!this.decision) this.#members.toggle(place);
  }

  // Takes the server's word, unless that is older than what the person has done here.
  update(suggestion) {
    const isSameRun = suggestion.outages === this.suggestion.outages; // a restore lowers revisions
    if (this.isSaving || (isSameRun && suggestion.revision < this.suggestion.revision)) return;
    const differsIn = (name) =>
      JSON.stringify(suggestion[name]) !== JSON.stringify(this.suggestion[name]);
    const hasChanged = ["decision", "family", "members"].some(differsIn);
    if (this.isOutdated || differsIn("decision")) this.#clearProblem();
    if (differsIn("members")) this.#replaceMembers(suggestion);
    this.isOutdated = false;
    this.#take(suggestion);
    if (hasChanged) this.#fillIn();
  }

  markOutdated() {
    if (this.isOutdated) return;
    this.isOutdated = true;
    this.#say(
      "This suggestion has changed or gone. Your name and ticks are kept.",
      button("Update", () => this.renew()),
    );
    this.#show();
  }

  // Gives way to the card for what its suggestion has become.
  renew() {
    this.#listeners.onOutdated(this)?.focus();
  }

  // Gives whether the verdict is on its way.
  decide(verdict, merge = false) {
    if (!this.isOpen) return false;
    const isAccepted = verdict === "accepted";
    const family = isAccepted ? tidyName(this.#name.value) : this.suggestion.family;
    const members = isAccepted ? this.#members.ticked : this.suggestion.members;
    if (!family) return this.#refuse("Type a name for the family, and accept again.");
    if (!members.length) return this.#refuse("No member is ticked. Tick at least one, or reject.");

    noteVerdict(this.key);
    this.#keepDraft(); // so that an inherited one is its own, and comes back after an undo
    const body = () => ({ verdict, family, members, merge, revision: this.suggestion.revision });
    this.#send({ verdict, family, members }, body).catch((error) => {
      forgetVerdict(this.key);
      this.#explain(error, family);
    });
    return true;
  }

  undo() {
    if (!this.decision) return;
    const own = ownVerdicts().find(({ key }) => key === this.key);
    forgetVerdict(this.key);
    // The revision is looked up in the write's turn, since the verdict itself may be on its way.
    const send = (revision) =>
      this.#send(null, () => ({ verdict: null, revision: revision ?? this.#decidedAt })).catch(
        (error) => {
          if (this.decision && own) noteVerdict(this.key, own.number ?? this.#decidedAt);
          throw error;
        },
      );
    unlessOvertaken(send, null);
  }

  async #send(decision, bodyOf) {
    if (this.#hasFocus) this.focus(); // so that the next letter is a key
    this.decision = decision;
    this.#unsaved += 1;
    this.#clearProblem();
    this.#show();
    try {
      const answer = await decide("PUT", `review/${this.key}`, bodyOf);
      this.suggestion = { ...this.suggestion, ...answer };
      this.#decidedAt = answer.number ?? answer.revision;
      if (answer.decision) spendDrafts(this.suggestion);
      numberVerdict(this.key, this.#decidedAt);
      return answer;
    } finally {
      this.#unsaved -= 1;
      if (!this.isSaving) this.decision = this.suggestion.decision;
      if (!this.isSaving && this.decision?.verdict === "accepted") this.#fillIn();
      this.#show();
      this.#listeners.onChange();
    }
  }

  #take(suggestion) {
    if (suggestion.number !== this.suggestion?.number) {
      // After a reload, a verdict of this tab's own still dates from when it was given.
      const isOwn = ownVerdicts().some(({ number }) => number === suggestion.number);
      this.#decidedAt = isOwn ? suggestion.number : suggestion.revision;
      if (suggestion.decision && this.suggestion) spendDrafts(suggestion);
    }
    [this.suggestion, this.decision] = [suggestion, suggestion.decision];
    this.#show();
  }

  // The name and ticks: those of an acceptance, or else the person's draft.
  #fillIn() {
    const { family, members } = this.suggestion;
    const draft = draftOf(this.suggestion);
    const accepted = this.decision?.verdict === "accepted" && this.decision;
    const name = accepted ? accepted.family : (draft.name ?? family);
    if (this.#name.value !== name) this.#name.value = name;
    this.#members.unticked = accepted
      ? members.filter((id) => !accepted.members.includes(id))
      : draft.unticked;
    this.#showRenaming();
  }

  #newMembers(suggestion) {
    return new Members(suggestion, () => this.#keepDraft());
  }

  // A decided suggestion keeps its key when a member's file is renamed.
  #replaceMembers(suggestion) {
    const old = this.#members.element;
    if (old.contains(document.activeElement)) this.focus();
    this.#members = this.#newMembers(suggestion);
    old.replaceWith(this.#members.element);
  }

  get #hasFocus() {
    return this.element.contains(document.activeElement);
  }

  #keepDraft() {
    const name = this.#name.value === this.suggestion.family ? null : this.#name.value;
    keepDraft(this.suggestion, { name, unticked: this.#members.unticked });
    if (!this.isOutdated) this.#clearProblem();
    this.#showRenaming();
  }

  #showRenaming() {
    const { kind, family, size } = this.suggestion;
    const name = tidyName(this.#name.value);
    const renames = ["addition", "merge"].includes(kind) && name && name !== family;
    this.#renaming.textContent =
      renames && !this.decision
        ? `Accepting renames the whole family ${family}, of ${numeral(size)}, to ${name}.`
        : "";
  }

  #show() {
    const focused = this.#hasFocus && document.activeElement;
    const verdict = this.decision?.verdict;
    const state = this.isSaving ? "saving" : (verdict ?? "");
    this.element.className = `card ${state} ${this.isOutdated ? "outdated" : ""}`;
    this.#heading.textContent =
      verdict === "accepted"
        ? headingOfAccepted(this.decision, !this.isSaving && this.suggestion.size)
        : HEADINGS[this.suggestion.kind](this.suggestion);
    this.#verdict.textContent = this.isSaving && verdict ? "Saving…" : (VERDICTS[verdict] ?? "");
    this.#accept.hidden = this.#reject.hidden = Boolean(verdict);
    this.#accept.disabled = this.#reject.disabled = this.isOutdated;
    this.#undo.hidden = this.#verdict.hidden = !verdict;
    // Not disabled: that would drop the focus, and the rest of a name would be taken for keys.
    this.#name.readOnly = this.#members.element.hidden = Boolean(verdict);
    this.#showRenaming();
    // Whoever has decided, the person's place stays on this card when their control goes.
    if (focused && (focused.disabled || focused.closest("[hidden]"))) this.focus();
  }

  #clearProblem() {
    fill(this.#problem);
    if (this.#floatingProblem && $("error").textContent.includes(this.#floatingProblem)) clearError();
    this.#floatingProblem = null;
  }

  #say(text, ...actions) {
    fill(this.#problem, el("span", { className: "grow", role: "alert" }, text), ...actions);
  }

  #refuse(text) {
    this.#say(text);
    this.#problem.scrollIntoView({ block: "nearest" });
    return false;
  }

  // The person may be at another card by now, and is not pulled away from it.
  #explain(error, family) {
    if (error.taken) {
      const merge = button(`Merge into ${error.taken}`, () => void this.decide("accepted", true));
      this.#say(`There is already a family ${error.taken}. Merge, or type another name.`, merge);
    } else {
      this.#say(`Not saved: ${error.message}`);
    }
    if (isOnScreen(this.#problem)) return;
    const showCard = this.element.offsetParent && button("Show the card", () => this.visit());
    this.#floatingProblem = `Your verdict on ${family} was not saved: ${error.message}`;
    showError(new Error(this.#floatingProblem), showCard);
  }
}

// Takes back this tab's latest verdict, also if a reload or a filter has left it without a card.
export function undoOwnVerdict() {
  const { key, number } = ownVerdicts().at(-1) ?? {};
  if (!key)
    return showNews("You have no verdict to undo in this tab. History lists all decisions.");
  const card = cards().find((one) => one.key === key);
  if (card) {
    card.visit();
    const isStillOwn = card.isSaving || (card.decision && (!number || card.suggestion.number === number));
    if (isStillOwn) return card.undo();
    forgetVerdict(key);
    return showNews("Your last verdict has already been undone, so nothing was changed.");
  }
  async function send(revision) {
    const answer = await decide("PUT", `review/${key}`, () => ({ verdict: null, revision }));
    forgetVerdict(key);
    showNews(`Undone: ${HEADINGS[answer.kind](answer)}. Its card is not in this list.`);
    return answer;
  }
  return unlessOvertaken(send, number ?? collection.revision);
}
