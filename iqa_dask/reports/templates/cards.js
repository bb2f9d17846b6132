// The larger view of a card.
const viewer = document.querySelector("#viewer");
let viewed;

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

document.addEventListener("click", ({ target }) => target.matches("figure .parts img") && view(target.closest("figure"), target));
document.addEventListener("keydown", event => {
  const card = viewer.open ? viewed : event.target.closest("figure[tabindex]");
  if (!card || event.ctrlKey || event.metaKey || event.altKey) return;
  const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
  if (step) viewer.open ? view(neighbour(card, step)) : neighbour(card, step).focus();
  else if (event.key === "Enter" && event.target === card) view(card);
  else return;
  event.preventDefault();
});
viewer.addEventListener("close", () => viewed.focus());
