// Line charts on a canvas. Text from the run only ever goes through textContent or fillText.

const MARGIN = { left: 48, right: 14, top: 8, bottom: 22 };

function element(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

function legendEntry(parent, colour, text, tag = "span") {
  const entry = element(parent, tag);
  element(entry, "i").style.background = colour;
  return element(entry, "span", text);
}

function fitCanvas(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "12px system-ui, sans-serif";
  return { pen, width, height };
}

function roundStep(span, count) {
  const power = 10 ** Math.floor(Math.log10(span / count));
  return power * [1, 2, 5, 10].find((factor) => (power * factor * count) / span > 0.999);
}

// A line through points [x, y], broken at each null. A lone point becomes a dot.
function strokeLine(pen, points, colour, width) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round", lineJoin: "round" });
  pen.beginPath();
  points.forEach((point, i) => {
    if (point && !points[i - 1]) pen.moveTo(point[0] - 0.01, point[1]);
    if (point) pen.lineTo(...point);
  });
  pen.stroke();
}

// `series` have a name, a colour and a value or null for each x, and may be drawn as dots.
// `bands` gives each x a background colour or null. Returns the function that draws the chart,
// with a cursor at an index.
function makeChart(section, { x, unit, series, bands = [], top, logarithmic, onPoint }) {
  const legend = element(section, "div");
  legend.className = "legend";
  const labels = series.map((line) => legendEntry(legend, line.colour, line.name));
  const canvas = element(section, "canvas");
  const largest = top ?? 1.05 * Math.max(1e-3, ...series.map((line) => Math.max(...line.values)));
  const end = Math.max(x.at(-1) ?? 0, 1e-3);
  const warp = logarithmic ? (value) => Math.log10(Math.max(value, 0.1) / 0.1) : (value) => value;
  const toX = (value) =>
    MARGIN.left + (value / end) * (canvas.clientWidth - MARGIN.left - MARGIN.right);

  function draw(cursor) {
    const { pen, width, height } = fitCanvas(canvas);
    const floor = height - MARGIN.bottom;
    const toY = (value) => floor - (warp(value) / (warp(largest) || 1)) * (floor - MARGIN.top);
    for (let start = 0, stop = 1; start < bands.length; start = stop++) {
      while (stop < bands.length && bands[stop] === bands[start]) stop++;
      const span = Math.max(toX(x[stop] ?? end) - toX(x[start]), 2);
      pen.fillStyle = bands[start] ?? "transparent";
      pen.fillRect(toX(x[start]), MARGIN.top, span, floor - MARGIN.top);
    }
    pen.fillStyle = "#566070";
    pen.textAlign = "right";
    const next = logarithmic ? (y) => y * 10 : (y) => y + roundStep(largest, 4);
    for (let y = logarithmic ? 0.1 : 0; series.length && y <= largest; y = next(y)) {
      strokeLine(pen, [[toX(0), toY(y)], [toX(end), toY(y)]], "#e2e6ec", 1);
      pen.fillText(+y.toPrecision(4), MARGIN.left - 6, toY(y) + 4);
    }
    pen.textAlign = "center";
    for (let at = 0; at <= end && toX(at) < width - 18; at += roundStep(end, width / 90)) {
      pen.fillText(`${+at.toPrecision(6)} ${unit}`, toX(at), height - 5);
    }
    series.forEach(({ name, colour, values, dots }, row) => {
      const points = values.map((y, i) => (y === null ? null : [toX(x[i]), toY(y)]));
      strokeLine(pen, dots ? points.flatMap((p) => [p, null]) : points, colour, dots ? 3.5 : 1.4);
      labels[row].textContent = cursor === undefined ? name : `${name}: ${values[cursor] ?? "none"}`;
    });
    if (cursor !== undefined) {
      strokeLine(pen, [[toX(x[cursor]), MARGIN.top], [toX(x[cursor]), floor]], "#1d2430", 1);
    }
  }

  canvas.onpointermove = (event) => {
    const index = x.findIndex((value) => toX(value) >= event.offsetX);
    (onPoint ?? draw)(index < 0 ? undefined : index);
  };
  canvas.onpointerleave = () => (onPoint ?? draw)();
  return draw;
}
