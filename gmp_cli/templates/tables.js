// The tables of features and indications: sorting, filtering, and moving through their rows by keyboard.

const shownRows = table => [...table.tBodies[0].querySelectorAll("tr:not(.is-filtered)")];

// A table is one stop for the Tab key, however many rows it has.
function makeTabStop(table, row) {
  for (const button of table.tBodies[0].querySelectorAll("button")) button.tabIndex = row?.contains(button) ? 0 : -1;
}

function sortBy(table, heading) {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  for (const each of heading.parentNode.cells) each.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const key = row => parseFloat(row.cells[heading.cellIndex].dataset.value);
  // A cell without a number comes last either way.
  const order = (a, b) => isNaN(key(a)) - isNaN(key(b)) || sign * (key(a) - key(b)) || 0;
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort(order));
  makeTabStop(table, shownRows(table)[0]);
}

function filterBy(table, form) {
  const { material, diameter, probability } = form.elements, { rows } = table.tBodies[0];
  for (const row of rows) {
    const isOut = (material?.value && row.dataset.material !== material.value)
      || Number(row.dataset.diameter) < diameter.valueAsNumber || 100 * row.dataset.probability < probability.valueAsNumber;
    row.classList.toggle("is-filtered", Boolean(isOut));
  }
  form.querySelector("output").value = `${shownRows(table).length} of ${rows.length} rows are shown.`;
  makeTabStop(table, shownRows(table)[0]);
}

for (const table of document.querySelectorAll("table.places")) {
  const form = document.getElementById(`${table.id}-filter`);
  form.addEventListener("input", () => filterBy(table, form));
  form.addEventListener("submit", event => event.preventDefault());
  filterBy(table, form);
  for (const button of table.tHead.querySelectorAll("button")) button.addEventListener("click", () => sortBy(table, button.parentNode));
  table.tBodies[0].addEventListener("focusin", event => makeTabStop(table, event.target.closest("tr")));
  table.tBodies[0].addEventListener("keydown", event => {
    const rows = shownRows(table), at = rows.indexOf(event.target.closest("tr"));
    const next = rows[{ ArrowUp: at - 1, ArrowDown: at + 1, Home: 0, End: rows.length - 1 }[event.key]];
    if (!next) return;
    event.preventDefault();
    next.querySelector("button").focus();
  });
}
