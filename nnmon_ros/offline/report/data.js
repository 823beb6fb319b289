// The report's numbers, and how they are written. trace.py explains the rows and the columns.
"use strict";
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const text = atob(data.columns);
const bytes = new Uint8Array(text.length);
for (let k = 0; k < text.length; k++) bytes[k] = text.charCodeAt(k);
const columns = new Map(data.names.map((name, k) => [name, new Float64Array(bytes.buffer, 8 * k * data.rows, data.rows)]));
const negated = (column) => column.map((value) => -value);
// The least and the greatest of each row.
const pair = (name, plot = "") => columns.has(plot + name) && [negated(columns.get(`${plot}-${name}`)), columns.get(plot + name)];
const [first, last] = pair("place"), shift = columns.get("shift");
const whole = [0, last[data.rows - 1] + data.period];

const plots = [...document.querySelectorAll("figure")].map((figure) => {
  const key = `${figure.dataset.plot}.`, radius = columns.get(`${key}radius`);
  const series = (end) => ({ value: pair(`value${end}`, key), shielded: pair(`shielded${end}`, key) });
  const plain = { band: pair("band", key), ...series("") };
  return {
    figure, plain,
    centred: radius ? { band: [negated(radius), radius], ...series(" offset") } : plain,
    canvas: figure.querySelector("canvas"),
    output: figure.querySelector("output"),
    labels: JSON.parse(figure.closest("section").dataset.labels),
    marks: Object.fromEntries(["fault", "outlier", "silent", "unsafe"].map((name) => [name, columns.get(key + name)])),
  };
});

// A place is a time on a line that runs on where the log's time jumps.
function rowAt(place) {
  let low = 0, high = data.rows - 1;
  while (low < high) {
    const middle = (low + high + 1) >> 1;
    if (first[middle] <= place + data.period / 1000) low = middle; else high = middle - 1;
  }
  return low;
}
const timeAt = (place) => data.origin + place + shift[rowAt(place)];
const timeText = (place) => String(+timeAt(place).toFixed(data.period < 0.001 ? 6 : 3));
const jumps = (span) => shift.subarray(rowAt(span[0]), rowAt(span[1]) + 1)
  .some((value, _, all) => Math.abs(value - all[0]) > data.period / 4);
const short = (value, digits) => String(+value.toPrecision(digits));

// Returns a writer with enough digits to tell these numbers apart. It rounds to the given side.
function writerFor(numbers) {
  const sorted = numbers.filter(Number.isFinite).sort((a, b) => a - b);
  const gap = Math.min(...sorted.slice(1).map((value, k) => value - sorted[k]).filter(Boolean));
  return (value, side = 0) => {
    if (!Number.isFinite(value)) return value < 0 ? "-∞" : "∞";
    const size = Math.floor(Math.log10(Math.abs(value) || 1));
    const digits = Math.min(17, Math.max(5, size + 1, size + 2 - Math.floor(Math.log10(gap))));
    const near = short(value, digits);
    if (side * (value - near) <= 0) return near;
    return digits > 15 ? String(value) : short(+near + side * 10 ** (size + 1 - digits), digits);
  };
}

function describe({ plain: { band, value, shielded }, labels, marks }, row) {
  const parts = [`${timeText(first[row])}${last[row] > first[row] ? ` to ${timeText(last[row])}` : ""} s`];
  const known = Object.entries({ value, shielded, band }).filter(([, ends]) => ends && !Number.isNaN(ends[0][row]));
  const write = writerFor(known.flatMap(([, ends]) => [ends[0][row], ends[1][row]]));
  for (const [name, [lower, upper]] of known) {
    const side = +(name === "band"), ends = new Set([write(lower[row], -side), write(upper[row], side)]);
    parts.push(`${labels[name]} ${[...ends].join(" to ")}`);
  }
  for (const [name, flags] of Object.entries(marks)) if (flags?.[row]) parts.push(labels[name]);
  if (columns.get("invalid")[row]) parts.push("no valid intervals");
  return parts.join(" · ");
}
