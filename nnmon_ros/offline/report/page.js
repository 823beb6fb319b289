// What the reader does: zooms, points, follows a row or a link, saves a picture.
let view = whole, selection = null, due = false;
let pinned = null, hovered = null; // places: one stays after a click, a tap or a key; one follows the mouse
let chosen = null; // the plot that was last used

function draw() {
  due = false;
  const cursor = hovered ?? pinned, shape = byId("centred").checked ? "centred" : "plain";
  const scales = plots.filter(({ canvas }) => {
    const box = canvas.getBoundingClientRect();
    return plots.length <= 16 || (box.bottom > -200 && box.top < innerHeight + 200);
  }).map((plot) => scaleOf(plot, plot[shape], view));
  fitGutter(scales);
  drawOverview(view);
  for (const scale of scales) {
    drawPlot(scale, cursor, selection);
    const { output } = scale.plot, words = cursor === null ? "" : describe(scale.plot, rowAt(cursor));
    if (output.textContent !== words) output.textContent = words;
  }
  byId("span").textContent = `${view.map(timeText).join(" to ")} s${jumps(view) ? ", over several runs" : ""}`;
}

function redraw() {
  if (!due) requestAnimationFrame(draw);
  due = true;
}

function setView(from, to) {
  const length = Math.min(whole[1], Math.max(to - from, 4 * data.period));
  const start = Math.min(Math.max(0, (from + to - length) / 2), whole[1] - length);
  view = [start, start + length];
}

// Shows a span, and keeps all that is chosen in the address.
function show(from, to) {
  setView(from, to);
  const state = { from: view[0], to: view[1], at: pinned, plot: chosen && plots.indexOf(chosen), centred: byId("centred").checked || null };
  const given = Object.entries(state).filter(([, value]) => value !== null);
  byId("link").hash = given.map(([name, value]) => `${name}=${+(+value).toFixed(6)}`).join("&");
  byId("link").textContent = "Copy link";
  draw();
  history.replaceState(null, "", byId("link").hash);
}

function followLink() {
  const given = new URLSearchParams(location.hash.slice(1));
  const number = (name, otherwise) => (Number.isFinite(parseFloat(given.get(name))) ? parseFloat(given.get(name)) : otherwise);
  [pinned, chosen, byId("centred").checked] = [number("at", null), plots[number("plot")] ?? null, given.has("centred")];
  setView(number("from", whole[0]), number("to", whole[1]));
  byId("link").hash = location.hash;
  draw();
  if (chosen) reveal(chosen);
}

function reveal({ figure, canvas }) {
  scrollBy(0, figure.getBoundingClientRect().top - document.querySelector("nav").offsetHeight - 8);
  canvas.focus({ preventScroll: true });
}

// The pinned cycle stays where it is on the screen.
function zoom(factor) {
  const fixed = pinned !== null && view[0] <= pinned && pinned <= view[1] ? pinned : (view[0] + view[1]) / 2;
  const scale = Math.max(factor, 4 * data.period / (view[1] - view[0]));
  show(...view.map((end) => fixed + (end - fixed) * scale));
}

const pan = (seconds) => show(view[0] + seconds, view[1] + seconds);

function pin(row) {
  pinned = first[Math.min(data.rows - 1, Math.max(0, row))];
  hovered = null;
  pan(view[0] <= pinned && pinned < view[1] ? 0 : pinned - (view[0] + view[1]) / 2);
}

// A failed test or an outlier within a finger's width is what the reader is after.
function rowNear(plot, place, reach) {
  const row = rowAt(place), { fault, outlier } = plot.marks, [low, high] = [rowAt(place - reach), rowAt(place + reach)];
  for (let step = 0; row - step >= low || row + step <= high; step++) {
    const found = [row - step, row + step].find((k) => low <= k && k <= high && (fault?.[k] || outlier?.[k]));
    if (found !== undefined) return found;
  }
  return row;
}

function listen(canvas, span, click) {
  const perPixel = () => (span()[1] - span()[0]) / (canvas.clientWidth - gutter - RIGHT);
  const place = (event) => {
    const pixels = event.clientX - canvas.getBoundingClientRect().left - gutter;
    return Math.min(span()[1], span()[0] + Math.max(0, pixels) * perPixel());
  };
  canvas.onpointerdown = (event) => {
    if (event.button) return;
    selection = [place(event), place(event)];
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    if (!event.movementX && !selection) return; // the page has moved under the mouse
    hovered = place(event);
    if (selection) selection[1] = hovered;
    redraw();
  };
  canvas.onpointerup = (event) => {
    if (!selection) return;
    const [from, to] = [selection[0], place(event)].sort((a, b) => a - b);
    const reach = (event.pointerType === "touch" ? 10 : 4) * perPixel();
    selection = hovered = null;
    chosen = plots.find((plot) => plot.canvas === canvas) ?? chosen;
    if (to - from > reach) show(from, to); else click(from, reach);
  };
  canvas.onpointerleave = canvas.onpointercancel = () => {
    hovered = selection = null;
    redraw();
  };
  canvas.ondblclick = () => show(...whole);
}

function press(plot, event) {
  const step = (rows) => pin(pinned === null ? rowAt(view[0]) : rowAt(pinned) + rows * (event.shiftKey ? 10 : 1));
  const action = {
    ArrowLeft: () => step(-1), ArrowRight: () => step(1), Home: () => pin(0), End: () => pin(data.rows),
    "+": () => zoom(0.5), "=": () => zoom(0.5), "-": () => zoom(2), 0: () => show(...whole),
  }[event.key];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  chosen = plot;
  action();
}

function save(plot) {
  const download = `${plot.figure.querySelector("b").textContent} ${view.map(timeText).join(" to ")} s.png`;
  Object.assign(document.createElement("a"), { download, href: pictureOf(plot).toDataURL() }).click();
}

for (const plot of plots) {
  listen(plot.canvas, () => view, (place, reach) => pin(rowNear(plot, place, reach)));
  plot.canvas.onkeydown = (event) => press(plot, event);
  plot.canvas.onfocus = () => (plot.output.ariaLive = "polite"); // a screen reader says this one only
  plot.canvas.onblur = () => (plot.output.ariaLive = "off");
  plot.figure.querySelector(".save").onclick = () => save(plot);
}
listen(byId("overview"), () => whole, (place) => pan(place - (view[0] + view[1]) / 2));
for (const row of document.querySelectorAll("tbody[data-from]")) {
  const from = +row.dataset.from, to = +row.dataset.to + data.period, pad = Math.max(20 * data.period, (to - from) / 10);
  row.onclick = () => {
    history.pushState(null, ""); // so that Back undoes it
    [pinned, hovered, chosen] = [from, null, plots[row.dataset.show ?? 0]];
    show(from - pad, to + pad);
    reveal(chosen);
  };
}
byId("all").onclick = () => show(...whole);
byId("in").onclick = () => zoom(0.5);
byId("out").onclick = () => zoom(2);
byId("left").onclick = () => pan((view[0] - view[1]) / 2);
byId("right").onclick = () => pan((view[1] - view[0]) / 2);
byId("top").onclick = () => scrollTo(0, 0);
byId("link").onclick = (event) => {
  event.preventDefault();
  navigator.clipboard?.writeText(event.target.href).then(() => (event.target.textContent = "Copied"));
};
byId("centred").onchange = () => show(...view);
matchMedia("(prefers-color-scheme: dark)").onchange = draw;
addEventListener("hashchange", followLink);
addEventListener("resize", redraw);
addEventListener("scroll", redraw);
followLink();
