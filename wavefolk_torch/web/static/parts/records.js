// A tune's record, such as its place and singer, and the control that narrows a list by records.

import { link } from "../core/address.js";
import { collection } from "../core/collection.js";
import { button, el, fill, row, soft, tools } from "../core/dom.js";
import { conditionText, count, fieldName, numeral } from "../core/words.js";

const FIELDS_IN_VIEW = 4;
const SHORT_VALUE = 60; // characters

// A short value links to all tunes that have it.
function recordList(entries) {
  const entry = ([field, value]) => {
    const href = link("browse", { where: `${field}==${value}` });
    const shown = value.length <= SHORT_VALUE ? el("a", { href }, value) : value;
    return el("div", {}, el("dt", {}, fieldName(field)), el("dd", {}, shown));
  };
  return el("dl", { className: "record" }, ...entries.map(entry));
}

export function recordOf({ record }) {
  const entries = Object.entries(record ?? {});
  if (!entries.length) return null;
  const inView = entries.filter(([, text]) => text.length <= SHORT_VALUE).slice(0, FIELDS_IN_VIEW);
  const others = entries.filter((entry) => !inView.includes(entry));
  const summary = el(
    "summary",
    { className: "soft" },
    count(others.length, "more field", "more fields"),
  );
  const folded = others.length > 0 && el("details", {}, summary, recordList(others));
  return el("div", {}, recordList(inView), folded);
}

// Conditions are texts such as "place=Clare". `onChange` gets the new list of them.
export class Narrowing {
  #field = el("select", { ariaLabel: "Field to narrow by" });
  #value = el("input", { ariaLabel: "Value to narrow by", autocomplete: "off" });
  #choices = el("datalist");
  #chips = tools();
  #conditions = [];
  #shown = {};
  #box;
  #onChange;

  constructor(box, onChange) {
    [this.#box, this.#onChange] = [box, onChange];
    this.#choices.id = `${box.id}-choices`;
    this.#value.setAttribute("list", this.#choices.id);
    this.#field.onchange = () => this.#offerValues();
    this.#value.onkeydown = (event) => {
      if (event.key !== "Enter" || event.isComposing) return;
      event.preventDefault();
      this.#add();
    };
    // Picking from the list is the only input that comes without being typed or pasted.
    this.#value.oninput = ({ inputType = "insertReplacementText" }) =>
      inputType === "insertReplacementText" && this.#add();
    const add = button("Narrow", () => this.#add(), "");
    fill(box, row(soft("Only where"), this.#field, this.#value, add), this.#choices, this.#chips);
  }

  show(conditions) {
    this.#conditions = conditions;
    this.#box.hidden = !collection.fields.length && !conditions.length;
    const now = { fields: JSON.stringify(collection.fields), chips: JSON.stringify(conditions) };
    if (now.fields !== this.#shown.fields) this.#offerFields();
    if (now.chips !== this.#shown.chips) fill(this.#chips, ...conditions.map(this.#chip, this));
    this.#shown = now;
  }

  // The conditions, with one that was typed but not yet added.
  take() {
    const [field, text] = [this.#field.value, this.#value.value.trim()];
    this.#value.value = "";
    if (!text) return this.#conditions;
    // A listed value is meant whole. Other text finds words, or years such as 1900..1950.
    const isListed = this.#valuesOf(field).some(({ value }) => value === text);
    const sign = isListed ? "==" : /^[<>!=]/.test(text) ? "" : "=";
    return [...new Set([...this.#conditions, `${field}${sign}${text}`])];
  }

  #add() {
    if (this.#value.value.trim()) this.#onChange(this.take());
    else this.#value.focus();
  }

  #valuesOf(field) {
    return collection.fields.find(({ name }) => name === field)?.values ?? [];
  }

  #offerFields() {
    const chosen = this.#field.value;
    const option = ({ name }) =>
      el("option", { value: name, selected: name === chosen }, fieldName(name));
    fill(this.#field, ...collection.fields.map(option));
    this.#offerValues();
  }

  #offerValues() {
    const values = this.#valuesOf(this.#field.value);
    const option = ({ value, count }) =>
      el("option", { value, label: `${value} (${numeral(count)})` });
    fill(this.#choices, ...values.map(option));
    const example = this.#field.value === "date" ? "1900..1950" : values[0]?.value;
    this.#value.placeholder = example ? `such as ${example}` : "";
  }

  #chip(condition) {
    const text = conditionText(condition);
    const remove = () => this.#onChange(this.#conditions.filter((other) => other !== condition));
    return Object.assign(button(`${text} ×`, remove, "small chip"), {
      ariaLabel: `Remove ${text}`,
    });
  }
}
