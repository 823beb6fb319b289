// Draws the report's plots. report_trace.py explains the rows and the order of the columns.
"use strict";
const data = JSON.parse(document.getElementById("data").textContent);
const text = atob(data.columns);
const bytes = new Uint8Array(text.length);
for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
const column = (k) => new Float64Array(bytes.buffer, 8 * k * data.rows, data.rows);
const negated = (k) => column(k).map((value) => -value);
const pair = (k) => [negated(k), column(k + 1)];
const LEADING = 7, BAND = 8, LEFT = 70, RIGHT = 6, AXIS = 18;
const [first, last] = pair(0);
const [shift, alarm, fault, invalid, degraded] = [2, 3, 4, 5, 6].map(column);
const whole = [0, last[data.rows - 1] + data.period];
const origin = Math.abs(data.origin) > 1e8 ? 0 : data.origin; // a Unix time is too long for an axis
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);
const byId = (id) => document.getElementById(id);
let view = whole, selection = null, cursor = null, due = false;

const plots = [...document.querySelectorAll("figure")].map((figure) => {
  const plot = { canvas: figure.querySelector("canvas"), output: figure.querySelector("output") };
  if ("margin" in figure.dataset) {
    plot.plain = plot.centred = { values: pair(LEADING + BAND * data.bands + 2 * figure.dataset.margin) };
    return plot;
  }
  const k = LEADING + BAND * figure.dataset.band, bad = column(k + 7);
  plot.plain = { band: pair(k), values: pair(k + 2), bad };
  plot.centred = { band: [negated(k + 4), column(k + 4)], values: pair(k + 5), bad };
  return plot;
});

function rowAt(place) {
  let low = 0, high = data.rows - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (first[middle] <= place + data.period / 1000) low = middle; else high = middle - 1;
  }
  return low;
}
const timeAt = (place) => origin + place + shift[rowAt(place)];
const jumps = (span) => shift.subarray(rowAt(span[0]), rowAt(span[1]) + 1)
  .some((value, _, all) => Math.abs(value - all[0]) > data.period / 4);
const short = (value, digits = 7) => String(+value.toPrecision(digits));

function ticks(low, high, count) {
  const rough = (high - low) / count, power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough), start = Math.ceil(low / step);
  const values = Array.from({ length: Math.ceil(count) + 1 }, (_, k) => (start + k) * step);
  return { step, values: values.filter((value) => value <= high) };
}

// A canvas, cleared, with the rows of a span of time mapped onto it.
function frame(canvas, span) {
  const width = canvas.clientWidth, height = canvas.clientHeight - AXIS, pen = canvas.getContext("2d");
  canvas.width = width * devicePixelRatio;
  canvas.height = (height + AXIS) * devicePixelRatio;
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  const right = width - RIGHT, from = rowAt(span[0]), to = rowAt(span[1]) + 1;
  const x = (place) => Math.min(right, LEFT + Math.max(0, (place - span[0]) / (span[1] - span[0]) * (right - LEFT)));
  const each = (paint) => {
    for (let row = from; row < to; row++) {
      const left = Math.floor(x(first[row]));
      paint(row, left, Math.max(1, Math.floor(x(last[row] + data.period)) - left));
    }
  };
  return { pen, right, height, from, to, x, each, span };
}

function shade({ pen, each }, flags, name, top, height, least = 1) {
  pen.fillStyle = colour(name);
  each((row, left, width) => flags[row] && pen.fillRect(left, top, Math.max(least, width), height));
}

function timeAxis({ pen, right, height, x, span }) {
  const { step, values } = ticks(span[0], span[1], Math.max(2, (right - LEFT) / 90));
  const jumping = jumps(span);
  pen.textAlign = "center";
  for (const rough of [values[0] - step, ...values]) {
    let time = Math.ceil(timeAt(rough) / step - 1e-6) * step, place = rough + time - timeAt(rough);
    // Where the log's time jumps, a round time may not exist nearby.
    if (jumping) [time, place] = [+timeAt(rough).toFixed(2), rough];
    if (place < span[0] || place > span[1]) continue;
    pen.fillStyle = "#0002";
    pen.fillRect(Math.round(x(place)), 0, 1, height + 3);
    pen.fillStyle = colour("faint");
    pen.fillText(short(time, 10), Math.min(x(place), right - 12), height + 14);
  }
}

// All values and a part of every interval are shown; the widest few, such as the first, are cut.
function extent({ band, values }, { from, to }, withZero) {
  const finite = (series) => series.slice(from, to).filter(Number.isFinite).sort();
  const ends = [finite(values[0])[0], finite(values[1]).at(-1), withZero ? 0 : undefined];
  if (band) {
    const [lower, upper] = band.map(finite);
    ends.push(lower.at(-1), upper[0], lower[Math.floor(lower.length / 40)], upper.at(-1 - Math.floor(upper.length / 40)));
  }
  const known = ends.filter(Number.isFinite);
  if (!known.length) return [-1, 1];
  const low = Math.min(...known), high = Math.max(...known);
  const pad = Math.max(0.08 * (high - low), 1e-9 * Math.abs(high)) || 1;
  return [low - pad, high + pad];
}

function drawPlot(plot) {
  const series = byId("centred").checked ? plot.centred : plot.plain, { band, values, bad } = series;
  const area = frame(plot.canvas, view), { pen, right, height, each, x } = area;
  const [low, high] = extent(series, area, !band);
  const y = (value) => Math.min(height, Math.max(0, (high - value) / (high - low) * height));
  const bar = ([lower, upper], row, left, width, least) => {
    const top = y(upper[row]), size = y(lower[row]) - top;
    pen.fillRect(left, top - Math.max(0, least - size) / 2, width, Math.max(least, size));
  };
  shade(area, alarm, "alarm", 0, height);
  shade(area, invalid, "invalid", 4, height - 4);
  pen.textAlign = "right";
  for (const value of ticks(low, high, 5).values) {
    pen.fillStyle = !band && value === 0 ? colour("failed") : "#0002";
    pen.fillRect(LEFT, Math.round(y(value)), right - LEFT, 1);
    pen.fillStyle = colour("faint");
    pen.fillText(short(value, 9), LEFT - 6, Math.max(9, y(value) + 4));
  }
  timeAxis(area);
  pen.fillStyle = colour("band");
  if (band) each((row, left, width) => bar(band, row, left, width, 2.5));
  pen.fillStyle = colour("value");
  each((row, left, width) => bar(values, row, left, width, 1.5));
  shade(area, alarm, "failed", 0, 3); // a wide interval can cover the shading
  if (bad) each((row, left, width) => bad[row] && bar(values, row, left - 2, width + 4, 6));
  pen.fillStyle = "#17304a33";
  if (selection) pen.fillRect(x(selection[0]), 0, x(selection[1]) - x(selection[0]), height);
  if (cursor !== null) pen.fillRect(x(cursor), 0, 1, height);
  plot.output.textContent = cursor === null ? "" : describe(plot.plain, rowAt(cursor));
}

function describe({ band, values: [least, greatest] }, row) {
  const parts = [`${short(timeAt(first[row]), 10)} s`];
  if (!Number.isNaN(least[row])) {
    parts.push(short(least[row]) + (least[row] < greatest[row] ? ` to ${short(greatest[row])}` : ""));
  }
  if (band && !Number.isNaN(band[0][row])) parts.push(`[${short(band[0][row])}, ${short(band[1][row])}]`);
  return parts.join(" · ");
}

function drawOverview() {
  const area = frame(byId("overview"), whole), { pen, right, height, x } = area;
  pen.fillStyle = "#e8f6ee";
  pen.fillRect(LEFT, 0, right - LEFT, height);
  shade(area, degraded, "degraded", 0, height);
  shade(area, alarm, "alarm", 0, height, 2);
  shade(area, invalid, "invalid", 0, height);
  shade(area, alarm, "failed", 0, 5, 2);
  shade(area, fault, "failed", 0, height, 2);
  timeAxis(area);
  pen.strokeStyle = colour("value");
  pen.strokeRect(x(view[0]) - 1.5, 0.5, Math.max(1, x(view[1]) - x(view[0])) + 3, height);
}

function draw() {
  due = false;
  drawOverview();
  for (const plot of plots) {
    const box = plot.canvas.getBoundingClientRect();
    if (plots.length <= 16 || (box.bottom > -200 && box.top < innerHeight + 200)) drawPlot(plot);
  }
  const after = origin === data.origin ? "" : ` after ${data.origin}`;
  byId("span").textContent = `${view.map((place) => +timeAt(place).toFixed(3)).join(" to ")} s${after}`
    + (jumps(view) ? ", over several runs" : "");
}

function redraw() {
  if (!due) requestAnimationFrame(draw);
  due = true;
}

function show(from, to) {
  const length = Math.min(whole[1], Math.max(to - from, 4 * data.period));
  const start = Math.min(Math.max(0, (from + to - length) / 2), whole[1] - length);
  view = [start, start + length];
  draw();
}

function move(back, forth) {
  const length = view[1] - view[0];
  show(view[0] + back * length, view[1] + forth * length);
}

function listen(canvas, span) {
  const place = (event) => {
    const share = (event.clientX - canvas.getBoundingClientRect().left - LEFT) / (canvas.clientWidth - LEFT - RIGHT);
    return span()[0] + Math.min(1, Math.max(0, share)) * (span()[1] - span()[0]);
  };
  canvas.onpointerdown = (event) => {
    selection = [place(event), place(event)];
    canvas.setPointerCapture(event.pointerId);
  };
  canvas.onpointermove = (event) => {
    cursor = place(event);
    if (selection) selection[1] = cursor;
    redraw();
  };
  canvas.onpointerup = (event) => {
    if (!selection) return;
    const [from, to] = [selection[0], place(event)].sort((a, b) => a - b), half = (view[1] - view[0]) / 2;
    selection = null;
    if (to - from > (span()[1] - span()[0]) / 300) show(from, to);
    else if (canvas.id === "overview") show(from - half, from + half);
  };
  canvas.onpointerleave = canvas.onpointercancel = () => {
    cursor = selection = null;
    redraw();
  };
  canvas.ondblclick = () => show(...whole);
}

for (const plot of plots) listen(plot.canvas, () => view);
listen(byId("overview"), () => whole);
for (const row of document.querySelectorAll("tr[data-from]")) {
  const from = +row.dataset.from, length = +row.dataset.length, pad = Math.max(20 * data.period, length / 10);
  row.onclick = () => show(from - pad, from + length + pad);
}
byId("all").onclick = () => show(...whole);
byId("in").onclick = () => move(0.25, -0.25);
byId("out").onclick = () => move(-0.5, 0.5);
byId("left").onclick = () => move(-0.5, -0.5);
byId("right").onclick = () => move(0.5, 0.5);
byId("centred").onchange = draw;
addEventListener("resize", redraw);
addEventListener("scroll", redraw);
draw();
