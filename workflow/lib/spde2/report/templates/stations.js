// A network's stations, which are the first of the extra slots: their readings, and their dots.
const stationNames = movie.stations?.names ?? [];
const stationSlots = stationNames.map((_, index) => blocks + index);
const disagreeing = new Set(movie.stations?.disagree.map((index) => blocks + index));
const isStation = (slot) => slot >= blocks && slot < blocks + stationNames.length;
const atStations = Object.fromEntries(await Promise.all(Object.entries(movie.stations?.series ?? {}).map(async ([name, packed]) => {
  const { at } = await unpack(packed);
  return [name, { name, value: (frame, slot) => (isStation(slot) ? at(frame * stationNames.length + slot - blocks) : NaN) }];
})));

// On the estimate a dot has its reading's colour, or the forecast's; elsewhere it only marks the place.
function drawStations(pen, panel, frame, w, h) {
  const radius = Math.max(2, Math.min(6, (0.12 * w) / Math.sqrt(stationNames.length)));
  const source = frame < movie.past ? atStations.observed : panel;
  const dots = stationSlots.map((slot) => [slot, panel.name === "field" ? source.value(frame, slot) : NaN]);
  const height = ([slot, value]) => (known(value) ? 1 + shareOf(panel, value) + disagreeing.has(slot) : 0);
  for (const [slot, value] of dots.sort((a, b) => height(a) - height(b))) {
    const [[x, row], path, size] = [onPanel(slot, w, h), new Path2D(), known(value) ? radius : 0.6 * radius];
    const y = !isProfile ? row : known(value) ? levelOf(panel, value, h) : h - 26;
    if (disagreeing.has(slot)) path.rect(x - size - 1, y - size - 1, 2 * size + 2, 2 * size + 2);
    else path.arc(x, y, size, 0, 2 * Math.PI);
    outline(pen, path, known(value) ? 1.4 : 0.8);
    if (!known(value)) continue;
    pen.fillStyle = cssColour(panel.rgba[Math.round(255 * shareOf(panel, value))]);
    pen.fill(path);
  }
}
