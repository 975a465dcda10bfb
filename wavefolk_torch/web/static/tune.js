// One melody on a staff, under its name.

import { button, call, el, grow, link, row, showError, soft } from "./common.js";
import { toggle } from "./sound.js";

const MAX_DRAWN_NOTES = 600;

// A staff is engraved for its own width, once it comes into view.
const watcher = new IntersectionObserver(
  (entries) => entries.filter((entry) => entry.isIntersecting).forEach(({ target }) => target.draw().catch(showError)),
  { rootMargin: "400px" },
);

export function staff(melody, colours = []) {
  const marked = colours.map(([first, last]) => `${first} to ${last}`).join(", ");
  const alt = `Staff of ${melody.pitch.length} notes${marked && `; shared: notes ${marked}`}`;
  const image = el("img", { className: "staff" });
  const box = el("div", {}, image, melody.pitch.length > MAX_DRAWN_NOTES && soft(`The first ${MAX_DRAWN_NOTES} notes.`));
  box.draw = async () => {
    watcher.unobserve(box);
    const width = Math.min(Math.max(box.clientWidth, 240), 3000);
    image.src = URL.createObjectURL(await call("staff", { width }, { melody, colours }));
    image.alt = alt;
    image.onload = () => URL.revokeObjectURL(image.src);
  };
  watcher.observe(box);
  return box;
}

export function playButton(text, lines) {
  return button(text, (event) => toggle(event.currentTarget, lines), "small");
}

export function tune(melody, { before, after = [], colours } = {}) {
  const name = el("h4", {}, melody.title || melody.id);
  const family = melody.family && el("a", { href: link("browse", { family: melody.family }) }, melody.family);
  const heading = row(before, name, melody.title && soft(melody.id), family, grow(), playButton("Play", [{ melody }]), ...after);
  return el("div", { className: "tune" }, heading, staff(melody, colours));
}
