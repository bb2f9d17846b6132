// Decisions, keys, and the parts of a page that load later. The server makes all markup, so names stay text.
import { zoom } from "./viewer.js";

const toast = document.querySelector("#toast");
const undoable = JSON.parse(sessionStorage.undoable ?? "[]");
let queue = Promise.resolve(); // so that quick keys act in order
let hiding;

function say(text, canUndo = false) {
  toast.querySelector("span").textContent = text;
  toast.querySelector("button").hidden = !canUndo;
  clearTimeout(hiding);
  if (text) hiding = setTimeout(() => toast.matches(":focus-within") || say(""), 8000);
}

function enqueue(step) {
  queue = queue.then(step).catch(() => say("That was not saved. Is iqa-dask review still running?"));
}

function confirmed(question) {
  const dialog = document.querySelector("#confirm");
  dialog.querySelector("p").textContent = question;
  dialog.returnValue = "";
  dialog.showModal();
  return new Promise(resolve => dialog.addEventListener("close", () => resolve(dialog.returnValue === "yes"), { once: true }));
}

// Returns the decisions that would undo these, or nothing if they were not made.
async function send(decisions, isConfirmed = false) {
  const body = JSON.stringify({ decisions, confirmed: isConfirmed });
  const answer = await (await fetch("decisions", { method: "POST", body })).json();
  if (answer.confirm) return (await confirmed(answer.confirm)) ? send(decisions, true) : undefined;
  if (answer.error) return say(answer.error);
  await refresh();
  return answer.undo;
}

// Only what a decision can change is replaced, so that the zoom and the place on the page stay.
async function refresh() {
  const page = new DOMParser().parseFromString(await (await fetch(location.href)).text(), "text/html");
  const links = () => [...document.querySelectorAll("#live .open")];
  const focused = document.activeElement;
  const place = links().indexOf(focused.closest(".card")?.querySelector(".open"));
  const parts = document.querySelectorAll("[id^=live], #total");
  if (!parts.length) document.querySelector("main").replaceChildren(...page.querySelector("main").childNodes);
  for (const part of parts) part.replaceWith(page.getElementById(part.id) ?? part);
  if (!focused.isConnected) (document.getElementById(focused.id) ?? links()[place] ?? links().at(-1))?.focus({ preventScroll: true });
}

// Pressing a decision again takes it back, unless it was chosen by its number.
function decide(button, canClear = true) {
  const name = JSON.parse(button.closest("[data-image]").dataset.image);
  enqueue(async () => {
    const isPressed = (document.getElementById(button.id) ?? button).ariaPressed === "true";
    const decision = isPressed && canClear ? "clear" : button.dataset.decide;
    const undo = await send({ [name]: decision });
    if (!undo) return;
    undoable.push(undo);
    sessionStorage.undoable = JSON.stringify(undoable.slice(-200));
    say(`${{ keep: "Kept", reject: "Rejected", clear: "Cleared" }[decision]} ${name}`, true);
  });
}

function undo() {
  enqueue(async () => {
    if (!undoable.length) return say("There is nothing to undo.");
    if (!(await send(undoable.at(-1)))) return;
    say(`Undone for ${Object.keys(undoable.pop())}`);
    sessionStorage.undoable = JSON.stringify(undoable);
  });
}

function moveAmongCards(card, key) {
  const cards = [...card.parentNode.children];
  const perRow = cards.filter(one => one.offsetTop === cards[0].offsetTop).length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -perRow, ArrowDown: perRow }[key];
  cards[cards.indexOf(card) + step]?.querySelector("a").focus();
}

document.addEventListener("click", ({ target, clientX }) => {
  const button = target.closest("button");
  if (button?.dataset.decide) decide(button);
  if (button?.dataset.zoom) zoom(button.dataset.zoom);
  if (button && "undo" in button.dataset) undo();
  if (button?.dataset.copy) navigator.clipboard.writeText(button.dataset.copy).then(() => say("Copied."), () => say("Select the text to copy it."));
  const histogram = target.closest(".histogram");
  if (histogram) {
    const [box, field] = [histogram.getBoundingClientRect(), document.querySelector("[name=at]")];
    const [low, high] = [+histogram.dataset.low, +histogram.dataset.high];
    field.value = +(low + ((clientX - box.left) / box.width) * (high - low)).toPrecision(3);
    field.form.requestSubmit();
  }
});

document.addEventListener("keydown", event => {
  const { target } = event;
  const key = event.key === "=" ? "+" : event.key;
  if (event.ctrlKey || event.metaKey || event.altKey || target.closest("input, select, dialog")) return;
  const item = target.closest("[data-image]") ?? document.querySelector("[data-only]");
  const keyed = [...document.querySelectorAll("[data-key]")].find(one => one.dataset.key === key);
  const numbered = /^[1-9]$/.test(key) && document.querySelector(`[data-number="${key}"] [data-decide=keep]`);
  const decision = { k: "keep", x: "reject" }[key];
  const button = decision && item?.querySelector(`[data-decide=${decision}]`);
  if (keyed) keyed.href ? enqueue(() => keyed.click()) : keyed.click();
  else if (numbered) decide(numbered, false);
  else if (button) decide(button);
  else if (key === "u") undo();
  else if (key === "/") document.querySelector("[type=search]").focus();
  else if (key.startsWith("Arrow") && target.closest(".card")) moveAmongCards(target.closest(".card"), key);
  else if (key === "ArrowRight" && target.matches("body, main")) document.querySelector(".card a")?.focus();
  else return;
  event.preventDefault();
});

// A choice by pointer shows at once. With keys, each arrow would be a choice, so there it waits for the button.
let usesPointer = false;
document.addEventListener("pointerdown", () => (usesPointer = true));
document.addEventListener("keydown", () => (usesPointer = false));
document.addEventListener("change", ({ target }) => usesPointer && target.matches("select") && target.form.requestSubmit());
document.addEventListener("formdata", ({ formData }) => {
  for (const [name, value] of [...formData]) if (!value) formData.delete(name);
});

for (const part of document.querySelectorAll("[data-fetch]")) {
  fetch(part.dataset.fetch)
    .then(async response => (part[response.ok ? "innerHTML" : "textContent"] = await response.text()))
    .catch(() => (part.textContent = "This could not be loaded."));
}
