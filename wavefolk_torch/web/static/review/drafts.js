// The name and the ticks on a card that is not yet decided. They outlive the card: a reload, and a
// change of its suggestion, as when a new file joins the proposed family.
//
// Melodies are named here by their keys in the catalogue, which stay when a file is renamed.

import { recall, remember } from "../core/memory.js";

const MOST_DRAFTS = 200;
const drafts = () => recall("drafts of cards") ?? [];
const ownDraft = ({ key }) => drafts().find((draft) => draft.key === key);

// Whether it proposes the same for mostly the same melodies.
export function isSuccessor(suggestion, earlier) {
  const members = new Set(suggestion.member_keys);
  const shared = earlier.member_keys.filter((key) => members.has(key)).length;
  const most = Math.max(members.size, earlier.member_keys.length);
  return suggestion.kind === earlier.kind && 2 * shared > most;
}

// `{name, unticked}`, the latter as ids. The name is null unless the person typed one.
export function draftOf(suggestion) {
  const isInherited = (draft) =>
    !draft.isSpent &&
    isSuccessor(suggestion, draft) &&
    (suggestion.kind === "family" || suggestion.family === draft.family);
  const { name = null, unticked = [] } = ownDraft(suggestion) ?? drafts().find(isInherited) ?? {};
  const isUnticked = (id, place) => unticked.includes(suggestion.member_keys[place]);
  return { name, unticked: suggestion.members.filter(isUnticked) };
}

export function keepDraft(suggestion, { name, unticked }) {
  const { key, kind, family, members, member_keys } = suggestion;
  const keys = unticked.map((id) => member_keys[members.indexOf(id)]);
  const draft = { key, kind, family, member_keys, name, unticked: keys };
  const others = drafts().filter((other) => other.key !== key);
  remember("drafts of cards", [draft, ...others].slice(0, MOST_DRAFTS));
}

// Once a suggestion is decided, no other card inherits what was drafted for it or its forerunners.
// Its own card gets the draft back after an undo.
export function spendDrafts(suggestion) {
  const isUsed = (draft) => draft.key === suggestion.key || isSuccessor(suggestion, draft);
  const spent = (draft) => (isUsed(draft) ? { ...draft, isSpent: true } : draft);
  remember("drafts of cards", drafts().map(spent));
}
