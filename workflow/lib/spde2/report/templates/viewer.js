// Draws the frames that spde2.report.movie packs: one byte a pixel, the top row first.
const movie = JSON.parse(document.getElementById("movie").textContent);
const slider = document.getElementById("time");
const play = document.getElementById("play");
const { width, height, missing } = movie;
const top = missing - 1;
const isProfile = movie.y === null;
const pixels = new OffscreenCanvas(width, height);
let pointer = null;
let timer = null;

const bytes = (text) => Uint8Array.from(atob(text), (c) => c.charCodeAt(0));
const number = (value, digits) => String(Number(value.toPrecision(digits))).replace("-", "−");

async function inflate(text) {
  const stream = new Blob([bytes(text)]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}

async function prepare(panel) {
  const figure = document.getElementById("panel-" + panel.name);
  const canvas = figure.querySelector("canvas");
  canvas.width = 720;
  canvas.height = Math.round(720 * movie.aspect);
  const palette = bytes(panel.palette);
  const colour = (code) => `rgb(${palette.subarray(4 * code, 4 * code + 3)})`;
  const stops = Array.from({ length: 65 }, (_, i) =>
    colour(Math.round(top * (i / 64) ** (1 / panel.power))));
  figure.querySelector(".ramp").style.background = `linear-gradient(to right, ${stops})`;
  canvas.addEventListener("pointermove", (event) => {
    const cell = (offset, length, count) =>
      Math.max(0, Math.min(count - 1, Math.floor((offset / length) * count)));
    pointer = {
      column: cell(event.offsetX, canvas.clientWidth, width),
      row: cell(event.offsetY, canvas.clientHeight, height),
    };
    draw();
  });
  canvas.addEventListener("pointerleave", () => { pointer = null; draw(); });
  const codes = await inflate(panel.codes);
  return { ...panel, figure, canvas, colour, codes, rgba: new Uint32Array(palette.buffer) };
}

function drawMap(pen, panel, codes) {
  const rgba = Uint32Array.from(codes, (code) => panel.rgba[code]);
  const image = new ImageData(new Uint8ClampedArray(rgba.buffer), width, height);
  pixels.getContext("2d").putImageData(image, 0, 0);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(pixels, 0, 0, pen.canvas.width, pen.canvas.height);
}

function drawProfile(pen, panel, codes) {
  const { width: w, height: h } = pen.canvas;
  const level = (code) => 6 + (h - 12) * (1 - code / top);
  const zero = Math.max(0, Math.min(top, (-panel.low / (panel.high - panel.low)) * top));
  pen.clearRect(0, 0, w, h);
  codes.forEach((code, i) => {
    const [left, step] = [(i * w) / width, w / width + 0.5];
    pen.fillStyle = panel.colour(code);
    if (code === missing) return pen.fillRect(left, 0, step, h);
    pen.fillRect(left, level(zero), step, level(code) - level(zero));
    pen.fillStyle = "#1b2430";
    pen.fillRect(left, level(code) - 1.5, step, 3);
  });
}

// Black inside white shows on every colour.
function outline(pen, path, thickness) {
  for (const [colour, extra] of [["#fff", thickness / 1.5], ["#000", 0]]) {
    pen.strokeStyle = colour;
    pen.lineWidth = thickness + extra;
    pen.stroke(path);
  }
}

// Its places are shares of the panel, from the left and from the bottom.
function drawGeography(pen, { coast, degrees, scale }) {
  const { width: w, height: h } = pen.canvas;
  const traced = (lines) => {
    const path = new Path2D();
    for (const line of lines) {
      line.forEach(([across, up], i) => path[i ? "lineTo" : "moveTo"](across * w, (1 - up) * h));
    }
    return path;
  };
  const write = (text, x, y) => {
    const half = pen.measureText(text).width / 2 + 4;
    const at = [Math.max(half, Math.min(w - half, x)), Math.max(28, Math.min(h - 8, y))];
    Object.assign(pen, { strokeStyle: "#fff", fillStyle: "#000", lineWidth: 5 });
    pen.strokeText(text, ...at);
    pen.fillText(text, ...at);
  };
  Object.assign(pen, { font: "26px sans-serif", textAlign: "center", lineJoin: "round" });
  Object.assign(pen, { strokeStyle: "#8888", lineWidth: 1.5 });
  pen.stroke(traced(degrees.map(([, line]) => line)));
  outline(pen, traced(coast), 2);
  for (const [label, [[across, up]]] of degrees) write(label, across * w, (1 - up) * h + 9);
  outline(pen, traced([[[0.96 - scale[0], 0.96], [0.96, 0.96]]]), 4);
  write(scale[1], (0.96 - scale[0] / 2) * w, 0.04 * h + 32);
}

function drawArrows(pen, arrows) {
  const { width: w, height: h } = pen.canvas;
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
  outline(pen, path, 3);
}

function drawSources(pen) {
  const { width: w, height: h } = pen.canvas;
  for (const [across, down] of movie.sources) {
    const path = new Path2D();
    if (isProfile) path.rect(across * w - 10, 4, 20, h - 8);
    else path.arc(across * w, down * h, 36, 0, 2 * Math.PI);
    outline(pen, path, isProfile ? 2 : 6);
  }
}

function reading(panel, code) {
  if (code === missing) return "no value";
  const value = panel.low + (panel.high - panel.low) * (code / top) ** panel.power;
  const bound = code === top ? "≥ " : code === 0 ? "≤ " : "≈ ";
  return bound + number(value, panel.digits);
}

function draw() {
  const frame = Number(slider.value);
  const alarmed = movie.alarm !== null && frame >= movie.alarm;
  const label = movie.labels[frame] + (frame === movie.alarm ? " · alarm" : "");
  document.getElementById("when").textContent = label;
  slider.setAttribute("aria-valuetext", label);
  for (const panel of panels) {
    const codes = panel.codes.subarray(frame * width * height, (frame + 1) * width * height);
    const pen = panel.canvas.getContext("2d");
    (isProfile ? drawProfile : drawMap)(pen, panel, codes);
    if (movie.map) drawGeography(pen, movie.map);
    if (panel.name === "growth") drawArrows(pen, movie.arrows[frame] ?? []);
    if (alarmed) drawSources(pen);
    panel.figure.querySelector(".readout").textContent =
      pointer ? reading(panel, codes[pointer.row * width + pointer.column]) : "";
  }
  document.getElementById("pointer").textContent =
    pointer ? place(pointer) : "Point at a panel to read its values.";
}

function place({ row, column }) {
  const [lon, lat] = (movie.lonlat ?? []).map((mesh) => mesh[row * width + column]);
  if (Number.isFinite(lon)) return `${number(lat, 6)} °N, ${number(lon, 6)} °E`;
  const along = (axis, index) => `${axis.name} = ${number(axis.values[index], 6)} ${axis.units}`;
  return along(movie.x, column) + (isProfile ? "" : ", " + along(movie.y, row));
}

function setPlaying(playing) {
  clearInterval(timer);
  timer = playing ? setInterval(advance, 160) : null;
  play.textContent = playing ? "Pause" : "Play";
}

function advance() {
  slider.value = (Number(slider.value) + 1) % movie.labels.length;
  draw();
}

const panels = await Promise.all(movie.panels.map(prepare));
slider.addEventListener("input", () => { setPlaying(false); draw(); });
play.addEventListener("click", () => setPlaying(timer === null));
document.getElementById("to-alarm")?.addEventListener("click", () => {
  setPlaying(false);
  slider.value = movie.alarm;
  draw();
});
draw();
