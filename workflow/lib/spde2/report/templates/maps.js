// Unpacks what spde2.report.movie packs, and draws one frame of a panel.
// A slot is a pixel that the page holds: first one for each block, top row first, then the extra ones.
const movie = JSON.parse(document.getElementById("movie").textContent);
const { width, height, stride } = movie;
const [columns, rows] = [Math.ceil(width / stride), Math.ceil(height / stride)];
const blocks = columns * rows;
const slots = blocks + movie.extra.length;
const isProfile = movie.y === null;
const [OUTSIDE, NEVER_SEEN] = [0, 1];
const GREY = 0xffb8b8b8;

function bytes(text) {
  const plain = atob(text);
  const found = new Uint8Array(plain.length);
  for (let i = 0; i < plain.length; i++) found[i] = plain.charCodeAt(i);
  return found;
}

// The inverse of spde2.report.packing.packed.
async function unpack({ data, width, offset, place }) {
  const stream = new Blob([bytes(data)]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());
  const count = planes.length / width;
  let codes = new Uint16Array(count);
  for (let i = 0, code = 0; i < count; i++) {
    let folded = 0;
    for (let plane = 0; plane < width; plane++) folded |= planes[plane * count + i] << (8 * plane);
    code += (folded >>> 1) ^ -(folded & 1);
    if (code > 0xffff && codes instanceof Uint16Array) codes = Uint32Array.from(codes);
    codes[i] = code;
  }
  const step = 10 ** place;
  const write = (value) => minus(place < -6 ? String(Number((Math.round(value / step) * step).toPrecision(12)))
    : (Math.round(value / step) * step + 0).toFixed(Math.max(0, -place)));
  return { at: (i) => (codes[i] ? (codes[i] + offset) * step : NaN), write };
}

const counts = await unpack(movie.counts);
const lonlat = movie.lonlat && (await Promise.all(movie.lonlat.map(unpack)));

// A slot's row and column on the whole grid.
function position(slot) {
  const middle = (block, size) => Math.min(block * stride + (stride >> 1), size - 1);
  return movie.extra[slot - blocks] ?? [middle(Math.floor(slot / columns), height), middle(slot % columns, width)];
}

function blockOf(slot) {
  const [row, column] = position(slot).map(Math.round);
  return Math.floor(row / stride) * columns + Math.floor(column / stride);
}

function placeOf(slot) {
  const [lon, lat] = (lonlat ?? []).map((each) => each.at(slot));
  const degrees = (value, sides) => `${lonlat[0].write(Math.abs(value))}°${sides[Number(value < 0)]}`;
  if (known(lon)) return `${degrees(lat, "NS")}, ${degrees(lon, "EW")}`;
  const [row, column] = position(slot);
  // A station lies between the cells.
  const at = ({ values }, index) => values[index] ?? values[0] + (index * (values.at(-1) - values[0])) / (values.length - 1);
  const along = (axis, index) => `${axis.name} = ${number(at(axis, index), movie.stations ? 5 : 8)} ${axis.units}`.trim();
  return (isProfile ? "" : `${along(movie.y, row)}, `) + along(movie.x, column);
}

async function preparePanel(panel) {
  const figure = document.getElementById("panel-" + panel.name);
  const palette = bytes(panel.palette);
  const stops = Array.from({ length: 65 }, (_, i) => 4 * Math.round(255 * shareOf(panel, panel.low + (i / 64) * (panel.high - panel.low))));
  const colours = stops.map((start) => `rgb(${palette.subarray(start, start + 3)})`);
  figure.querySelector(".ramp").style.background = `linear-gradient(to right, ${colours})`;
  const { at, write } = await unpack(panel.values);
  const has = (frame) => frame >= panel.from && frame < panel.to;
  const value = (frame, slot) => (has(frame) ? at((frame - panel.from) * slots + slot) : NaN);
  return { ...panel, figure, canvas: figure.querySelector("canvas"), rgba: new Uint32Array(palette.buffer), has, value, write };
}

// The slot that a block shows: its own, unless the frame's peak lies in it.
function shownIn(panel, frame) {
  const peak = panel.peaks[frame] ?? null;
  const block = peak === null || movie.stations ? null : blockOf(peak);
  return (slot) => (slot === block ? peak : slot);
}

// A value's place on the colour scale, from 0 to 1: a root of its distance from the scale's centre.
function shareOf({ low, high, centre, power }, value) {
  const away = (Math.max(0, Math.min(1, (value - low) / (high - low))) - centre) / (1 - centre);
  return centre + (1 - centre) * (power === 1 ? away : Math.sign(away) * Math.abs(away) ** (1 / power));
}

const pixels = Object.assign(document.createElement("canvas"), { width: columns, height: rows });

function drawMap(pen, panel, frame, w, h) {
  const [rgba, shown] = [new Uint32Array(blocks), shownIn(panel, frame)];
  for (let block = 0; block < blocks; block++) {
    const slot = shown(block);
    const [value, count] = [panel.value(frame, slot), counts.at(slot)];
    const colour = Number.isNaN(value) ? GREY : panel.rgba[Math.round(255 * shareOf(panel, value))];
    rgba[block] = count === OUTSIDE ? 0 : count === NEVER_SEEN ? colour & (movie.stations ? 0x70ffffff : 0x38ffffff) : colour;
  }
  pixels.getContext("2d").putImageData(new ImageData(new Uint8ClampedArray(rgba.buffer), columns, rows), 0, 0);
  pen.imageSmoothingEnabled = Boolean(movie.stations);
  pen.drawImage(pixels, 0, 0, (w * columns * stride) / width, (h * rows * stride) / height);
}

const levelOf = (panel, value, h) => 6 + (h - 12) * (1 - shareOf(panel, value));
const cssColour = (colour) => `rgb(${colour & 255},${(colour >> 8) & 255},${(colour >> 16) & 255})`;

function drawProfile(pen, panel, frame, w, h) {
  const level = (value) => levelOf(panel, value, h);
  const [shown, step] = [shownIn(panel, frame), (w * stride) / width];
  for (let block = 0; block < blocks; block++) {
    const value = panel.value(frame, shown(block));
    const colour = Number.isNaN(value) ? GREY : panel.rgba[Math.round(255 * shareOf(panel, value))];
    pen.fillStyle = cssColour(colour);
    if (Number.isNaN(value)) { pen.fillRect(block * step, 0, step + 0.5, h); continue; }
    pen.fillRect(block * step, level(0), step + 0.5, level(value) - level(0));
    pen.fillStyle = "#1b2430";
    pen.fillRect(block * step, level(value) - 1, step + 0.5, 2);
  }
}

// Black inside white shows on every colour.
function outline(pen, path, thickness) {
  for (const [colour, extra] of [["#fff", thickness], ["#000", 0]]) {
    Object.assign(pen, { strokeStyle: colour, lineWidth: thickness + extra });
    pen.stroke(path);
  }
}

function writeAt(pen, text, x, y, w, h) {
  const half = pen.measureText(text).width / 2 + 2;
  const at = [Math.max(half, Math.min(w - half, x)), Math.max(13, Math.min(h - 4, y))];
  Object.assign(pen, { strokeStyle: "#fff", fillStyle: "#000", lineWidth: 3 });
  pen.strokeText(text, ...at);
  pen.fillText(text, ...at);
}

// Its places are shares of the panel, from the left and from the bottom.
function drawGeography(pen, { coast, degrees, scale }, w, h) {
  const traced = (lines) => {
    const path = new Path2D();
    for (const line of lines) line.forEach(([across, up], i) => path[i ? "lineTo" : "moveTo"](across * w, (1 - up) * h));
    return path;
  };
  Object.assign(pen, { strokeStyle: "#8888", lineWidth: 0.7 });
  pen.stroke(traced(degrees.map(([, line]) => line)));
  outline(pen, traced(coast), 0.8);
  for (const [label, [[across, up]]] of degrees) writeAt(pen, label, across * w, (1 - up) * h + 4, w, h);
  outline(pen, traced([[[0.96 - scale[0], 0.96], [0.96, 0.96]]]), 2);
  writeAt(pen, scale[1], (0.96 - scale[0] / 2) * w, 0.04 * h + 16, w, h);
}

function drawEnds(pen, w, h) {
  const end = (axis, index) => `${axis.name} = ${number(axis.values.at(index), 5)} ${axis.units}`.trim();
  writeAt(pen, end(movie.x, 0), 0, h, w, h);
  writeAt(pen, end(movie.x, -1), w, h, w, h);
  if (isProfile) return;
  writeAt(pen, end(movie.y, 0), 0, 0, w, h);
  writeAt(pen, end(movie.y, -1), 0, h - 19, w, h);
}

function drawArrows(pen, arrows, w, h) {
  const path = new Path2D();
  for (const [across, down, right, up] of arrows) {
    const [dx, dy] = [right * w, -up * w];
    const [x, y] = [across * w + dx / 2, down * h + dy / 2];
    path.moveTo(x - dx, y - dy);
    path.lineTo(x, y);
    for (const side of [-0.16, 0.16]) {
      path.moveTo(x, y);
      path.lineTo(x - 0.3 * dx + side * dy, y - 0.3 * dy - side * dx);
    }
  }
  outline(pen, path, 1.2);
}

function onPanel(slot, w, h) {
  const [row, column] = position(slot);
  return [((column + 0.5) / width) * w, ((row + 0.5) / height) * h];
}

// The marks that a frame has: an alarm's from its own onset on.
const marksAt = (frame) => movie.marks.filter((mark) => movie.frames[frame] >= (mark.from ?? 0));

function drawMarks(pen, frame, w, h) {
  marksAt(frame).forEach(({ kind, label, slot }, index) => {
    const [x, y] = onPanel(slot, w, h);
    const [path, radius] = [new Path2D(), { alarm: 11, source: 6, place: 2 }[kind]];
    if (isProfile) path.rect(x - radius / 2, 2, radius, h - 4);
    else path.arc(x, y, radius, 0, 2 * Math.PI);
    outline(pen, path, kind === "alarm" ? 2 : 1.5);
    const below = kind === "alarm" && index % 2;
    writeAt(pen, label, x, isProfile ? 14 * (1 + (index % 4)) : y + (below ? radius + 14 : -radius - 5), w, h);
  });
}

function drawPin(pen, slot, w, h) {
  const [[x, y], path] = [onPanel(slot, w, h), new Path2D()];
  const arms = isProfile ? [[0, h / 12], [0, -h / 12]] : [[1, 0], [-1, 0], [0, 1], [0, -1]];
  for (const [dx, dy] of arms) {
    path.moveTo(x + 4 * dx, y + 4 * dy);
    path.lineTo(x + 10 * dx, y + 10 * dy);
  }
  outline(pen, path, 1.5);
}

function drawPanel(panel, frame, pin) {
  const { canvas } = panel;
  const [w, zoom] = [canvas.clientWidth, Math.max(devicePixelRatio, 2)];
  const h = w * movie.aspect;
  Object.assign(canvas, { width: Math.round(w * zoom), height: Math.round(h * zoom) });
  const pen = canvas.getContext("2d");
  pen.scale(zoom, zoom);
  Object.assign(pen, { font: "12px system-ui, sans-serif", textAlign: "center", lineJoin: "round" });
  (isProfile ? drawProfile : drawMap)(pen, panel, frame, w, h);
  if (movie.map) drawGeography(pen, movie.map, w, h);
  else drawEnds(pen, w, h);
  if (panel.name === "growth") drawArrows(pen, movie.arrows[frame] ?? [], w, h);
  if (movie.stations) drawStations(pen, panel, frame, w, h);
  drawMarks(pen, frame, w, h);
  drawPin(pen, pin, w, h);
}
