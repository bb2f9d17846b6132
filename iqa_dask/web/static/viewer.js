// Zoom and pan, in step over all the panes of a page. Each shows the same share of its picture, so copies of other
// sizes line up. At 1:1, the largest picture has one pixel for each of the screen's.
const panes = [...document.querySelectorAll(".pane")];
const view = { zoom: 1, x: 0.5, y: 0.5 }; // times the size that fits, and the middle as a share of the picture
const STEP = 1.5;

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const hasPicture = pane => pane.dataset.width > 0;

function fitted(pane) {
  const { width, height } = pane.dataset;
  const scale = Math.min(pane.clientWidth / width, pane.clientHeight / height);
  return { width: width * scale, height: height * scale, scale: scale * devicePixelRatio };
}

const actual = () => 1 / Math.min(...panes.filter(hasPicture).map(pane => fitted(pane).scale));

function draw() {
  const shown = panes.filter(hasPicture);
  if (!shown.length) return;
  view.zoom = clamp(view.zoom, Math.min(1, actual()), Math.max(1, 4 * actual()));
  const margin = side => Math.min(0.5, ...shown.map(pane => pane[side] / fitted(pane)[side.slice(6).toLowerCase()] / view.zoom / 2));
  view.x = clamp(view.x, margin("clientWidth"), 1 - margin("clientWidth"));
  view.y = clamp(view.y, margin("clientHeight"), 1 - margin("clientHeight"));
  for (const pane of shown) {
    const image = pane.querySelector("img");
    const [width, height] = [fitted(pane).width * view.zoom, fitted(pane).height * view.zoom];
    const [left, top] = [pane.clientWidth / 2 - view.x * width, pane.clientHeight / 2 - view.y * height].map(Math.round);
    Object.assign(image.style, { width: `${width}px`, height: `${height}px`, left: `${left}px`, top: `${top}px` });
    image.style.imageRendering = view.zoom > 1.9 * actual() ? "pixelated" : "";
    const lacksDetail = image.naturalWidth && image.naturalWidth < Math.min(width * devicePixelRatio, pane.dataset.width);
    if (lacksDetail && !image.src.endsWith(pane.dataset.full)) image.src = pane.dataset.full;
  }
  document.body.classList.toggle("zoomed", view.zoom > 1);
  document.querySelector("#zoom").value = `${Math.round((100 * view.zoom) / actual())}%`;
}

function pan(pane, across, down) {
  view.x -= across / fitted(pane).width / view.zoom;
  view.y -= down / fitted(pane).height / view.zoom;
}

// The point under the pointer stays where it is.
function zoomAt(pane, event, zoom) {
  const box = pane.getBoundingClientRect();
  const [across, down] = [event.clientX - box.left - box.width / 2, event.clientY - box.top - box.height / 2];
  pan(pane, -across, -down);
  view.zoom = clamp(zoom, Math.min(1, actual()), Math.max(1, 4 * actual()));
  pan(pane, across, down);
  draw();
}

export function zoom(how) {
  view.zoom = { fit: 1, actual: actual(), in: view.zoom * STEP, out: view.zoom / STEP }[how];
  draw();
}

for (const pane of panes.filter(hasPicture)) {
  let last;
  pane.querySelector("img").addEventListener("load", draw);
  pane.addEventListener("dblclick", event => zoomAt(pane, event, view.zoom > 1 ? 1 : Math.max(actual(), 2)));
  pane.addEventListener("wheel", event => {
    if (view.zoom <= 1 && event.deltaY > 0) return; // the page scrolls on
    event.preventDefault();
    zoomAt(pane, event, Math.max(view.zoom * STEP ** (-event.deltaY / 200), 1));
  }, { passive: false });
  pane.addEventListener("pointerdown", event => {
    pane.setPointerCapture(event.pointerId);
    last = event;
  });
  pane.addEventListener("pointermove", event => {
    if (!pane.hasPointerCapture(event.pointerId) || event.pointerId !== last.pointerId) return;
    pan(pane, event.clientX - last.clientX, event.clientY - last.clientY);
    last = event;
    draw();
  });
  pane.addEventListener("keydown", event => {
    const step = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] }[event.key];
    if (!step || view.zoom <= 1 || event.altKey || event.metaKey) return;
    event.preventDefault();
    pan(pane, (step[0] * pane.clientWidth) / 4, (step[1] * pane.clientHeight) / 4);
    draw();
  });
}
addEventListener("resize", draw);
draw();
