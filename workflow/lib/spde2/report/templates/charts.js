// Draws the charts that spde2.report.charts describes, at the width that they have on the page.
// Users' text reaches the page only as text nodes.
const minus = (text) => text.replaceAll("-", "−");
const number = (value, digits) => minus(String(Number(value.toPrecision(digits))));
const known = (value) => value !== null && Number.isFinite(value);

function make(parent, tag, attributes = {}, text = "") {
  const inSvg = tag === "svg" || parent instanceof SVGElement;
  const made = inSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.textContent = text;
  return parent.appendChild(made);
}

function range(values) {
  let [low, high] = [Infinity, -Infinity];
  for (const value of values.filter(known)) [low, high] = [Math.min(low, value), Math.max(high, value)];
  if (low > high) return [0, 1];
  const pad = low === high ? Math.abs(low) / 10 || 1 : 0;
  return [low - pad, high + pad];
}

function roundTicks([low, high], most) {
  const decade = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = decade * [1, 2, 5, 10].find((n) => (high - low) / (n * decade) <= most);
  const first = Math.ceil(low / step - 1e-9);
  const count = Math.min(Math.floor(high / step + 1e-9) - first + 1, most + 1);
  return Array.from({ length: count }, (_, i) => [(first + i) * step, number((first + i) * step, 13)]);
}

// The runs of indices at which all of the arrays have a value.
function runs(...arrays) {
  const found = [[]];
  arrays[0].forEach((_, i) => arrays.every((each) => known(each[i])) ? found.at(-1).push(i) : found.push([]));
  return found.filter((run) => run.length);
}

function drawSeries(plot, { y, low, high, kind, colour }, xs, across, up) {
  const points = (run, values) => run.map((i) => `${across(xs[i]).toFixed(1)},${up(values[i]).toFixed(1)}`);
  if (low) {
    const outlines = runs(low, high).map((run) => `M${[...points(run, low), ...points(run, high).reverse()].join("L")}Z`);
    make(plot, "path", { d: outlines.join(""), fill: colour, stroke: colour, opacity: 0.2 });
  }
  const pen = { fill: "none", stroke: colour, "stroke-linecap": "round", "stroke-linejoin": "round" };
  const few = y.filter(known).length <= 60;
  const dotted = runs(y).filter((run) => kind === "dots" || few || run.length === 1).flat();
  const size = kind === "dots" && few ? 6 : dotted.length > 300 ? 2 : 4;
  make(plot, "path", { ...pen, d: points(dotted, y).map((at) => `M${at}h0`).join(""), "stroke-width": size });
  if (kind === "dots") return;
  const d = runs(y).map((run) => `M${points(run, y).join("L")}`).join("");
  make(plot, "path", { ...pen, d, "stroke-width": 1.6, "stroke-dasharray": kind === "dashes" ? "5 4" : "none" });
}

function describe({ x, series, write }, i, digits) {
  write ??= (value) => number(value, digits);
  const parts = series.filter((each) => known(each.y[i])).map((each) => {
    const band = each.low && known(each.low[i]) ? ` (${write(each.low[i])} to ${write(each.high[i])})` : "";
    return `${each.label} ${write(each.y[i])}${band}`;
  });
  return `${x.names?.[i] ?? `${x.label} ${number(x.values[i], 6)}`}: ${parts.join("; ") || "no value"}`;
}

// Returns a function that moves the chart's cursor to an index. `chosen` hears of a reader's choice.
function drawChart(figure, chart, chosen = () => {}) {
  const { x, series, rules, image } = chart;
  figure.replaceChildren();
  make(make(figure, "figcaption"), "b", {}, chart.title);
  const [width, height] = [figure.clientWidth || 320, image ? 280 : 210];
  const xRange = image?.across ?? range(x.values);
  const spread = range([...series.flatMap((s) => [...s.y, ...(s.low ?? []), ...(s.high ?? [])]), ...rules.map((r) => r.y)]);
  const pad = 0.05 * (spread[1] - spread[0]);
  const yRange = chart.limits ?? [spread[0] - pad, spread[1] + pad];
  const yTicks = roundTicks(yRange, 5);
  const left = 10 + 7 * Math.max(...yTicks.map(([, text]) => text.length), 1) + (image ? 16 : 0);
  const [right, top, bottom] = [width - 14, 6, height - 38];
  const inset = image ? 0 : 5;
  const across = (value) => left + inset + ((right - left - 2 * inset) * (value - xRange[0])) / (xRange[1] - xRange[0]);
  const up = (value) => bottom - ((bottom - top) * (value - yRange[0])) / (yRange[1] - yRange[0]);

  const svg = make(figure, "svg", { width, height, role: "img", tabindex: 0, "aria-label": chart.title });
  for (const [value, text] of yTicks) {
    make(svg, "path", { d: `M${left - 3},${up(value)}H${right}`, class: "grid" });
    make(svg, "text", { x: left - 6, y: up(value) + 4, "text-anchor": "end" }, text);
  }
  let taken = -Infinity;
  for (const [value, text] of x.ticks ?? roundTicks(xRange, Math.floor((right - left) / 55))) {
    const [at, half] = [across(value), 3.5 * text.length];
    if (at - half < taken || at + half > width) continue;
    taken = at + half + 10;
    make(svg, "path", { d: `M${at},${top}V${bottom + 3}`, class: "grid" });
    make(svg, "text", { x: at, y: bottom + 16, "text-anchor": "middle" }, text);
  }
  make(svg, "text", { x: (left + right) / 2, y: height - 5, "text-anchor": "middle" }, x.label);
  const size = { x: left, y: top, width: right - left, height: bottom - top };
  const plot = make(svg, "svg", { ...size, viewBox: Object.values(size).join(" ") });
  if (image) {
    make(plot, "image", { ...size, href: image.uri, preserveAspectRatio: "none" });
    make(svg, "text", { transform: `translate(11,${(top + bottom) / 2})rotate(-90)`, "text-anchor": "middle" }, image.label);
    make(figure, "div", { class: "ramp" }).style.background = `linear-gradient(to right, ${image.ramp})`;
    const ends = make(figure, "div", { class: "ticks" });
    for (const text of image.ends) make(ends, "span", {}, text);
  }
  for (const each of series) drawSeries(plot, each, x.values, across, up);
  for (const rule of rules) {
    const level = known(rule.y);
    make(plot, "path", { d: level ? `M${left},${up(rule.y)}H${right}` : `M${across(rule.x)},${top}V${bottom}`, class: "rule" });
    const y = level ? Math.max(up(rule.y) - 4, top + 24) : top + 11;
    make(plot, "text", { x: level ? left + 4 : across(rule.x) + 4, y }, rule.label);
  }
  if (series.length > 1) {
    const legend = make(figure, "div", { class: "legend" });
    for (const { label, colour, kind } of series) {
      const item = make(legend, "span");
      make(item, "i", { class: kind }).style.borderColor = colour;
      item.append(label);
    }
  }
  if (!series.length || !x.values.length) return () => {};

  const cursor = make(plot, "path", { class: "cursor" });
  const readout = make(figure, "output", { class: "note" });
  const digits = 4 + Math.max(0, Math.floor(Math.log10(Math.abs(yRange[1]) / (yRange[1] - yRange[0]))));
  let index = 0;
  const point = (i) => {
    index = Math.max(0, Math.min(x.values.length - 1, i));
    cursor.setAttribute("d", `M${across(x.values[index])},${top}V${bottom}`);
    readout.textContent = describe(chart, index, Math.min(digits, 15));
  };
  const pointAt = (event) => {
    const away = x.values.map((value) => Math.abs(across(value) - event.clientX + svg.getBoundingClientRect().left));
    point(away.indexOf(Math.min(...away)));
  };
  svg.addEventListener("pointermove", pointAt);
  svg.addEventListener("click", (event) => { pointAt(event); chosen(index); });
  svg.addEventListener("keydown", (event) => {
    const step = { ArrowLeft: -1, ArrowRight: 1 }[event.key];
    if (!step) return;
    event.preventDefault();
    point(index + step * (event.shiftKey ? 10 : 1));
    chosen(index);
  });
  return point;
}

function onEachWidth(element, draw) {
  let width = null;
  new ResizeObserver(() => requestAnimationFrame(() => {
    if (element.clientWidth !== width) { width = element.clientWidth; draw(); }
  })).observe(element);
}

for (const figure of document.querySelectorAll("figure.chart[data-chart]")) {
  const chart = JSON.parse(document.getElementById(figure.dataset.chart).textContent);
  onEachWidth(figure, () => drawChart(figure, chart));
}
