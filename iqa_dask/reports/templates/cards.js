// Ticking cards, and the larger view. A file can have two cards, so ticks go by its path.
const ticked = new Set();
const boxes = [...document.querySelectorAll("figure input[type=checkbox]")];
const [bar, viewer] = ["#ticked", "#viewer"].map(selector => document.querySelector(selector));
const lines = () => [...ticked].map(path => `${path}\n`).join("");
let viewed;

function setTicks(paths, isTicked) {
  for (const path of paths) isTicked ? ticked.add(path) : ticked.delete(path);
  for (const box of document.querySelectorAll("input[type=checkbox]")) box.checked = ticked.has(box.value);
  bar.hidden = !ticked.size;
  bar.querySelector("b").textContent = `${ticked.size} ticked`;
}

function view(card, image = card.querySelector(".parts img[alt=image], .parts img[alt=photograph]")) {
  viewed = card;
  viewer.querySelector("img").src = image?.src ?? "data:,";
  viewer.querySelector("div").replaceChildren(card.querySelector("figcaption").cloneNode(true));
  if (!viewer.open) viewer.showModal();
  viewer.querySelector("button").focus();
}

function neighbour(card, step) {
  const cards = [...document.querySelectorAll("figure[tabindex]")].filter(one => one.offsetParent);
  return cards[cards.indexOf(card) + step] ?? card;
}

async function copyToClipboard() {
  try {
    await navigator.clipboard.writeText(lines());
    bar.querySelector("b").textContent = `${ticked.size} copied`;
  } catch {
    bar.querySelector("b").textContent = "The browser refused to copy; save the list";
  }
}

function save() {
  const link = Object.assign(document.createElement("a"), { download: "ticked.txt" });
  link.href = URL.createObjectURL(new Blob([lines()], { type: "text/plain" }));
  link.click();
}

document.addEventListener("change", ({ target }) => target.type === "checkbox" && setTicks([target.value], target.checked));
document.addEventListener("click", ({ target }) => {
  if (target.matches("figure .parts img")) view(target.closest("figure"), target);
  if (target.id === "copy") copyToClipboard();
  if (target.id === "save") save();
  if (target.id === "clear") setTicks([...ticked], false);
  if (target.id === "tick-copies") setTicks(boxes.filter(box => box.matches(".copy") && box.offsetParent).map(box => box.value), true);
});
document.addEventListener("keydown", event => {
  const card = viewer.open ? viewed : event.target.closest("figure[tabindex]");
  if (!card || event.ctrlKey || event.metaKey || event.altKey) return;
  const box = card.querySelector("input[type=checkbox]");
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) viewer.open ? view(neighbour(card, step)) : neighbour(card, step).focus();
  else if (event.key === "x" || (event.key === " " && event.target === card)) box && setTicks([box.value], !box.checked);
  else if (event.key === "Enter" && event.target === card) view(card);
  else return;
  event.preventDefault();
});
viewer.addEventListener("close", () => viewed.focus());
