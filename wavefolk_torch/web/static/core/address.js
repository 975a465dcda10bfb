// The address owns what is shown. It is `#section?name=value&…`, and a section draws from nothing
// else, so that a reload, Back and a link all give the same page.

const SECTIONS = ["search", "browse", "review", "history"];
let listener;

// As `{section, values}`. `values.where` is a list, and all other values are text.
export function here() {
  const [, asked, query] = location.hash.match(/^#?([^?]*)\??(.*)$/s);
  const parameters = new URLSearchParams(query);
  return {
    section: SECTIONS.includes(asked) ? asked : "search",
    values: { ...Object.fromEntries(parameters), where: parameters.getAll("where") },
  };
}

// A list repeats its name. Values that are undefined, null or false are left out.
export function queryString(values) {
  const pairs = Object.entries(values).flatMap(([name, value]) =>
    [value].flat().map((one) => [name, one]),
  );
  const given = pairs.filter(([, value]) => ![undefined, null, false].includes(value));
  return String(new URLSearchParams(given));
}

export function link(section, values = {}) {
  const query = queryString(values);
  return query ? `#${section}?${query}` : `#${section}`;
}

// Makes an anchor lead to a place that is narrowed as the page is, also after that has changed.
export function keepNarrowed(anchor, section, values) {
  anchor.dataset.narrowed = JSON.stringify([section, values]);
  anchor.href = link(section, { ...values, where: here().values.where });
  return anchor;
}

// A link to here, with some values changed.
export function linkWith(changes) {
  const { section, values } = here();
  return link(section, { ...values, ...changes });
}

// A step, which Back takes back.
export function go(href) {
  if (href !== location.hash) history.pushState(null, "", href);
  announceStep(false);
}

// A change that is no step of its own, such as one more letter in a filter.
export function amend(changes) {
  history.replaceState(history.state, "", linkWith(changes));
  listener({ isStep: false });
}

function announceStep(isReturn = Boolean(history.state?.wasShown)) {
  history.replaceState({ wasShown: true }, "");
  for (const anchor of document.querySelectorAll("a[data-narrowed]")) {
    keepNarrowed(anchor, ...JSON.parse(anchor.dataset.narrowed));
  }
  listener({ isStep: true, isReturn });
}

// `show` is called now and after each change. `isReturn` says Back, Forward or a reload.
export function followAddress(show) {
  listener = show;
  addEventListener("hashchange", () => announceStep());
  // A link to where we already are fires nothing, but should bring its answer into view.
  addEventListener("click", ({ target }) => {
    if (target.closest("a")?.href === location.href) announceStep(false);
  });
  announceStep();
}
