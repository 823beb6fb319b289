// Paints the overview and the plots.
const RIGHT = 6, AXIS = 18, LANE = 11, FONT = "11px system-ui, sans-serif";
const style = getComputedStyle(document.documentElement);
const colour = (name) => style.getPropertyValue(`--${name}`);
const ruler = Object.assign(document.createElement("canvas").getContext("2d"), { font: FONT });
const lanes = ["alarm", "fault", "unsafe", "silent", "blind", "outlier", "shield", "degraded", "invalid"]
  .filter((name) => name === "alarm" || columns.get(name).includes(1));
let gutter = 0; // the width of the longest label, for all plots alike so that their times line up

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
  pen.font = FONT;
  const right = width - RIGHT, from = rowAt(span[0]), to = rowAt(span[1]) + 1;
  const x = (place) => Math.min(right, gutter + Math.max(0, (place - span[0]) / (span[1] - span[0]) * (right - gutter)));
  // Fills one shape, so that a translucent colour is even where rows share a pixel.
  const fill = (name, box, alpha = 1) => {
    pen.beginPath();
    let run = [0, 0, 0, 0];
    for (let row = from; row < to; row++) {
      const found = box(row);
      if (!found) continue;
      const [top, size, spread = 0] = found, start = Math.floor(x(first[row]));
      const left = start - spread, end = Math.max(start + 1, Math.floor(x(last[row] + data.period))) + spread;
      if (top !== run[1] || size !== run[3] || left > run[0] + run[2]) {
        pen.rect(...run);
        run = [left, top, 0, size];
      }
      run[2] = end - run[0];
    }
    pen.rect(...run);
    Object.assign(pen, { fillStyle: colour(name), globalAlpha: alpha }).fill();
    pen.globalAlpha = 1;
  };
  const shade = (name, box, alpha, flags = columns.get(name)) => fill(name, (row) => flags[row] && box, alpha);
  return { pen, width, right, height, x, fill, shade, span };
}

function label(pen, words, x, y, align) {
  Object.assign(pen, { fillStyle: colour("faint"), textAlign: align }).fillText(words, x, y);
}

function timeAxis({ pen, width, right, height, x, span }) {
  const { step, values } = ticks(span[0], span[1], Math.max(2, (right - gutter) / 90));
  const jumping = jumps(span);
  for (const rough of [values[0] - step, ...values]) {
    let time = Math.ceil(timeAt(rough) / step - 1e-6) * step, place = rough + time - timeAt(rough);
    // Where the log's time jumps, a round time may not exist nearby.
    if (jumping) [time, place] = [+timeAt(rough).toFixed(2), rough];
    if (place < span[0] || place > span[1]) continue;
    pen.fillStyle = colour("grid");
    pen.fillRect(Math.round(x(place)), 0, 1, height + 3);
    const words = short(time, 12);
    label(pen, words, Math.min(x(place), width - pen.measureText(words).width / 2), height + 14, "center");
  }
}

const isEndless = ([lower, upper], row) => upper[row] - lower[row] > data.boundless;

// All values but outliers are shown, and a part of every interval; the widest few, such as the first, are cut.
function scaleOf(plot, series, span) {
  const { band, value, shielded } = series, from = rowAt(span[0]), to = rowAt(span[1]) + 1;
  const finite = (column, skipped) => column.slice(from, to).filter((v, k) => Number.isFinite(v) && !skipped(from + k)).sort();
  const isOutlier = (row) => plot.marks.outlier?.[row];
  const ends = [value, shielded].filter(Boolean)
    .flatMap(([least, greatest]) => [finite(least, isOutlier)[0], finite(greatest, isOutlier).at(-1)]);
  if (band) {
    const [lower, upper] = band.map((column) => finite(column, (row) => isEndless(band, row)));
    ends.push(lower.at(-1), upper[0], lower[Math.floor(lower.length / 40)], upper.at(-1 - Math.floor(upper.length / 40)));
  } else ends.push(0);
  const known = ends.filter(Number.isFinite).map((end) => Math.min(1e300, Math.max(-1e300, end)));
  const [least, greatest] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const pad = Math.max(0.08 * (greatest - least), 1e-9 * Math.abs(greatest)) || 1;
  const low = least - pad, high = greatest + pad;
  const words = (level) => (Math.abs(level) < 1e9 ? short(level, 12) : (+short(level, 12)).toExponential());
  return { plot, series, span, low, high, levels: ticks(low, high, 5).values.map((level) => [level, words(level)]) };
}

function fitGutter(scales) {
  const labels = [...lanes, ...scales.flatMap(({ levels }) => levels.map(([, words]) => words))];
  gutter = 8 + Math.ceil(Math.max(40, ...labels.map((words) => ruler.measureText(words).width)));
}

function drawPlot({ plot: { canvas, marks }, series: { band, value, shielded }, span, low, high, levels }, cursor, selection) {
  const area = frame(canvas, span), { pen, right, height, x, fill, shade } = area;
  const y = (level) => Math.min(height, Math.max(0, (high - level) / (high - low) * height));
  const bar = ([lower, upper], row, least, spread) => {
    const top = y(upper[row]), size = y(lower[row]) - top, drawn = Math.max(least, size);
    return !Number.isNaN(size) && [Math.min(height - drawn, Math.max(0, top - (drawn - size) / 2)), drawn, spread];
  };
  if (band) {
    fill("unbounded", (row) => isEndless(band, row) && bar(band, row, 2.5));
    fill("band", (row) => !isEndless(band, row) && bar(band, row, 2.5));
  }
  // These go over the band, which may fill the plot.
  shade("alarm", [0, height], 0.25);
  shade("invalid", [0, height], 0.3);
  if (marks.silent) shade("silent", [0, height], 0.3, marks.silent);
  shade("unsafe", [0, height], 0.15, marks.unsafe);
  shade("alarm", [0, 3]);
  shade("unsafe", [height - 3, 3], 1, marks.unsafe);
  for (const [level, words] of levels) {
    pen.fillStyle = colour(!band && level === 0 ? "unsafe" : "grid");
    pen.fillRect(gutter, Math.round(y(level)), right - gutter, 1);
    label(pen, words, gutter - 6, Math.max(9, y(level) + 4), "right");
  }
  timeAxis(area);
  if (shielded) fill("shielded", (row) => bar(shielded, row, 3.5));
  fill("value", (row) => (band || Number.isFinite(value[1][row])) && bar(value, row, 1.5));
  for (const name of ["outlier", "fault"]) {
    if (marks[name]) fill(name, (row) => marks[name][row] && (bar(value, row, 6, 2) || [0, 6, 2]));
  }
  pen.fillStyle = colour("selection");
  if (selection) pen.fillRect(x(selection[0]), 0, x(selection[1]) - x(selection[0]), height);
  pen.fillStyle = colour("cursor");
  if (cursor !== null && span[0] <= cursor && cursor <= span[1]) pen.fillRect(Math.floor(x(cursor)), 0, 1, height);
}

// A lane for each kind of event that the log has, and a frame around the view.
function drawOverview(view) {
  byId("overview").style.height = `${lanes.length * LANE + AXIS + 2}px`;
  const area = frame(byId("overview"), whole), { pen, right, height, x, shade } = area;
  lanes.forEach((name, k) => {
    pen.fillStyle = colour("raised");
    pen.fillRect(gutter, k * LANE + 2, right - gutter, LANE - 2);
    label(pen, name, gutter - 6, k * LANE + 10, "right");
  });
  timeAxis(area);
  lanes.forEach((name, k) => shade(name, [k * LANE + 2, LANE - 2, 1]));
  pen.strokeStyle = colour("value");
  pen.strokeRect(x(view[0]) - 2.5, 0.5, Math.max(1, x(view[1]) - x(view[0])) + 5, height);
}

// A plot as it stands, on paper, under its name and its readout.
function pictureOf({ figure, canvas, output }) {
  const picture = document.createElement("canvas"), pen = picture.getContext("2d"), scale = devicePixelRatio;
  const lines = [`${canvas.ariaLabel} ${figure.querySelector("span").textContent}`, byId("span").textContent, output.textContent];
  if (byId("centred").checked) lines[1] += ", centred on the intervals";
  Object.assign(picture, { width: canvas.width, height: canvas.height + 60 * scale });
  pen.fillStyle = colour("paper");
  pen.fillRect(0, 0, picture.width, picture.height);
  pen.drawImage(canvas, 0, 60 * scale);
  pen.scale(scale, scale);
  Object.assign(pen, { fillStyle: colour("ink"), font: "13px system-ui, sans-serif" });
  lines.forEach((line, k) => pen.fillText(line, 6, 17 + 17 * k, canvas.clientWidth - 12));
  return picture;
}
