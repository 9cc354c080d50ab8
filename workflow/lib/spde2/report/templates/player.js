// The player: the time, the pointer, and the pinned place with its series.
const byId = (id) => document.getElementById(id);
const panels = await Promise.all(movie.panels.map(preparePanel));
const named = Object.fromEntries(panels.map((panel) => [panel.name, panel]));
const [slider, play] = [byId("time"), byId("play")];
const alarms = movie.marks.filter((mark) => mark.kind === "alarm");
const now = () => Number(slider.value);
const Z_90 = 1.6449;
const SNAP = { mouse: 3, touch: 12 }; // CSS pixels from a peak or a mark, within which it is meant
let pin = movie.marks.find((mark) => mark.kind === "place")?.slot ?? named.field.peaks[movie.start] ?? 0;
let [hover, timer, cursors] = [null, null, []];

const withUnits = (panel, value) => (known(value) ? `${panel.write(value)} ${panel.units}`.trim() : "no value");
const clip = (value) => Math.max(movie.bounds[0] ?? -Infinity, Math.min(movie.bounds[1] ?? Infinity, value));

function nameOf(slot) {
  const mark = movie.marks.find((each) => each.kind === "place" && each.slot === slot);
  if (isStation(slot)) return `${stationNames[slot - blocks]}, ${placeOf(slot)}${disagreeing.has(slot) ? " (disagrees)" : ""}`;
  const remark = { [OUTSIDE]: " (outside the area)", [NEVER_SEEN]: movie.stations ? " (far from the stations)" : " (never observed)" }[counts.at(slot)];
  return (mark ? `${mark.label}, ` : "") + placeOf(slot) + (remark ?? "");
}

// The slot that a pointer means. Pixels can be smaller than a hand can aim at.
function slotAt(panel, event) {
  const box = panel.canvas.getBoundingClientRect();
  const [x, y] = [event.clientX - box.left, event.clientY - box.top];
  const away = (slot) => {
    const [left, top] = onPanel(slot, box.width, box.height);
    return Math.hypot(left - x, isProfile ? 0 : top - y);
  };
  const meant = [panel.peaks[now()] ?? named.field.peaks[now()], ...marksAt(now()).map((mark) => mark.slot), ...stationSlots];
  const snap = (SNAP[event.pointerType] ?? SNAP.mouse) + (movie.stations ? 5 : 0);
  const near = meant.filter((slot) => known(slot) && away(slot) <= snap);
  if (near.length && (movie.stations || (stride * box.width) / width < SNAP.touch)) return near.sort((a, b) => away(a) - away(b))[0];
  const block = (share, size, count) => Math.max(0, Math.min(count - 1, Math.floor((share * size) / stride)));
  return shownIn(panel, now())(block(y / box.height, height, rows) * columns + block(x / box.width, width, columns));
}

function read() {
  const slot = hover ?? pin;
  for (const panel of panels) panel.figure.querySelector(".readout").textContent = withUnits(panel, panel.value(now(), slot));
  const reading = atStations.observed?.value(now(), slot);
  byId("pointer").textContent = nameOf(slot) + (known(reading) ? `: reads ${withUnits(named.field, reading)}` : "");
}

function draw() {
  const frame = now();
  const raised = alarms.some((mark) => mark.alarm === movie.frames[frame]);
  const label = movie.labels[frame] + (raised ? " · alarm" : "");
  byId("when").textContent = label;
  slider.setAttribute("aria-valuetext", label);
  for (const panel of panels) panel.figure.hidden = !panel.has(frame);
  for (const panel of panels.filter((each) => each.has(frame))) drawPanel(panel, frame, pin);
  named.field.figure.querySelector("b").textContent = frame < movie.past ? named.field.title : "Forecast";
  const peak = named.field.peaks[frame];
  byId("to-peak").disabled = !known(peak);
  byId("peak").textContent = known(peak) ? `${withUnits(named.field, named.field.value(frame, peak))} at ${(movie.stations ? nameOf : placeOf)(peak)}` : "nothing is observed";
  for (const point of cursors) point(frame);
  read();
}

// A panel's values at the pin from one frame up to another, with a band if it has a spread.
function seriesOf(panel, label, colour, [from, to], kind = "line") {
  const each = (value) => movie.frames.map((_, frame) => (frame >= from && frame < to ? value(frame) : NaN));
  const y = each((frame) => panel.value(frame, pin));
  const [sd, hold] = [named[`${panel.name}_sd`], panel.name === "field" ? clip : (value) => value];
  const [low, high] = panel.name === "field" && isStation(pin)
    ? [atStations.obs_low, atStations.obs_high].map((end) => each((frame) => end.value(frame, pin)))
    : [-Z_90, Z_90].map((z) => sd && each((frame) => hold(y[frame] + z * sd.value(frame, pin))));
  return { label, colour, kind, y, low, high };
}

function drawPinned() {
  const [past, ahead] = [[0, movie.past], [movie.past, movie.frames.length]];
  const forecast = ahead[0] < ahead[1] ? [seriesOf(named.field, "forecast", "#D55E00", ahead)] : [];
  const chance = named.chance_above && seriesOf(named.chance_above, "chance", "#D55E00", ahead);
  const chart = (panel, title, series, more) => ({
    title: panel.units ? `${title} (${panel.units})` : title, x: movie.time, series, rules: [], write: panel.write, ...more,
  });
  const rate = seriesOf(named.rate, "rate", "#0072B2", past);
  // Before and after a gap the rate's band is wide, and would flatten the rest.
  const [low, high] = range([0, ...rate.y]);
  const here = isStation(pin) ? atStations : named;
  const observed = here.observed ? [seriesOf(here.observed, "observed", "#555", past, "dots")] : [];
  const others = here.left_out ? [seriesOf(here.left_out, "from the others", "#E69F00", past)] : [];
  const charts = [
    chart(named.field, "Value", [...observed, seriesOf(named.field, "estimate", "#0072B2", past), ...others, ...forecast]),
    chart(named.rate, named.rate.title, [rate], { rules: [{ y: 0, label: "" }], limits: [1.4 * low - 0.4 * high, 1.4 * high - 0.4 * low] }),
  ];
  cursors = [...byId("series").children].map((figure, i) => drawChart(figure, charts[i], (frame) => go(frame)));
  byId("pinned").textContent = nameOf(pin);
  if (movie.stations) byId("station").value = isStation(pin) ? pin - blocks : "";
  const body = byId("outlook")?.querySelector("tbody");
  body?.replaceChildren();
  for (let frame = ahead[0]; frame < ahead[1]; frame++) {
    const [value, from, to] = ["y", "low", "high"].map((part) => forecast[0][part][frame]);
    const texts = [movie.time.names[frame], ...(known(value) ? [named.field.write(value), `${named.field.write(from)} to ${named.field.write(to)}`] : ["–", "–"])];
    if (chance) texts.push(withUnits(named.chance_above, chance.y[frame]));
    const row = make(body, "tr");
    texts.forEach((text, i) => make(row, "td", i ? { class: "number" } : {}, text));
  }
}

function setPlaying(playing) {
  clearInterval(timer);
  const advance = () => { slider.value = (now() + 1) % movie.frames.length; draw(); };
  timer = playing ? setInterval(advance, movie.frames.length > 300 ? 50 : 160) : null;
  play.textContent = playing ? "Pause" : "Play";
}

function go(frame, slot = null) {
  setPlaying(false);
  slider.value = frame;
  if (known(slot)) { [pin, hover] = [slot, null]; drawPinned(); }
  draw();
}

function onKey(panel, event) {
  if (event.key === "Enter") return go(now(), panel.peaks[now()] ?? named.field.peaks[now()]);
  const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
  if (!move) return;
  event.preventDefault();
  const along = (index, step, count) => Math.max(0, Math.min(count - 1, index + step * (event.shiftKey ? 10 : 1)));
  const [row, column] = [Math.floor(blockOf(pin) / columns), blockOf(pin) % columns];
  go(now(), shownIn(panel, now())(along(row, move[0], rows) * columns + along(column, move[1], columns)));
}

for (const panel of panels) {
  const { canvas } = panel;
  canvas.addEventListener("pointermove", (event) => { if (event.pointerType !== "touch") { hover = slotAt(panel, event); read(); } });
  canvas.addEventListener("pointerleave", () => { hover = null; read(); });
  canvas.addEventListener("pointerup", (event) => go(now(), slotAt(panel, event)));
  canvas.addEventListener("keydown", (event) => onKey(panel, event));
}
slider.addEventListener("input", () => go(now()));
play.addEventListener("click", () => setPlaying(timer === null));
byId("to-peak").addEventListener("click", () => go(now(), named.field.peaks[now()]));
byId("station")?.addEventListener("change", (event) => go(now(), blocks + Number(event.target.value)));
byId("to-alarm")?.addEventListener("click", () => {
  const here = alarms.findIndex((mark) => mark.alarm === movie.frames[now()] && mark.slot === pin);
  const next = alarms[(here + 1) % alarms.length];
  go(movie.frames.indexOf(next.alarm), next.slot);
});
for (const button of document.querySelectorAll("button[data-cell]")) {
  const { frame, cell } = button.dataset;
  button.addEventListener("click", () => {
    go(frame ? movie.frames.indexOf(Number(frame)) : now(), movie.slots[cell]);
    if (frame) byId("frames").scrollIntoView();
  });
}
// In a notebook's frame, a link to a section would load the notebook.
if (window !== window.top) document.querySelector("nav").hidden = true;
onEachWidth(byId("frames"), () => { drawPinned(); draw(); });
