const names = new Intl.Collator(undefined, { numeric: true });

function compare(a, b, numeric) {
  const number = text => parseFloat(text.replaceAll(",", ""));
  const known = text => (Number.isNaN(number(text)) ? -Number.MAX_VALUE : number(text));
  return numeric ? known(a) - known(b) : names.compare(a, b);
}

for (const header of document.querySelectorAll("th:has(button)")) {
  header.addEventListener("click", () => {
    const sign = header.ariaSort === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.ariaSort = null;
    header.ariaSort = sign > 0 ? "ascending" : "descending";
    const body = header.closest("table").tBodies[0];
    const key = row => row.cells[header.cellIndex].dataset.value ?? row.cells[header.cellIndex].textContent.trim();
    body.append(...[...body.rows].sort((a, b) => sign * compare(key(a), key(b), header.matches(".number"))));
  });
}

document.querySelector("#order")?.addEventListener("change", ({ target: { value } }) => {
  const cards = document.querySelector("#worst .cards");
  cards.append(...[...cards.children].sort((a, b) => compare(a.dataset[value], b.dataset[value], value === "rank")));
});

document.querySelector("#filter")?.addEventListener("input", ({ target }) => {
  const words = target.value.toLowerCase().split(/\s+/);
  for (const item of document.querySelectorAll(".filtered tbody tr, #worst figure, .group")) {
    const text = (item.matches("figure") ? item.querySelector("figcaption") : item).textContent.toLowerCase();
    item.hidden = !words.every(word => text.includes(word));
  }
});

for (const flip of document.querySelectorAll(".flip")) {
  flip.addEventListener("click", () => (flip.ariaPressed = flip.ariaPressed !== "true"));
}

// On a phone a row becomes a block, in which each number needs its column's title.
for (const cell of document.querySelectorAll("td.number")) {
  cell.dataset.title = cell.closest("table").tHead?.rows[0].cells[cell.cellIndex]?.textContent ?? "";
}
