// Fills the page from the run's data.

const byId = (id) => document.getElementById(id);
const run = JSON.parse(byId("data").textContent);
const [BLUE, GREEN, ORANGE, RED, PURPLE] = ["#1f5fd6", "#2c9e52", "#ee8a1c", "#d92b35", "#8a4fc7"];
const STATE_COLOURS = { tracking: GREEN, coasting: ORANGE, initializing: "#8b94a3", lost: RED };
const { time, states, positions } = run.series;

// Each stretch with no pose, as a line from the last pose before it to the first one after.
function lostStretches() {
  const points = [];
  let last = null;
  positions.forEach((position, i) => {
    if (position && last && !positions[i - 1]) points.push(last, position, null);
    last = position ?? last;
  });
  return last && !positions.at(-1) ? [...points, last] : points;
}

function fillText() {
  document.title = document.querySelector("h1").textContent = run.title;
  for (const rows of run.tables) {
    const table = element(byId("tables"), "table");
    for (const cells of rows) {
      const row = element(table, "tr");
      cells.forEach((cell, column) => element(row, column ? "td" : "th", cell));
    }
  }
  for (const { jpeg, caption } of run.moments) {
    const figure = element(byId("gallery"), "figure");
    Object.assign(element(figure, "img"), { src: `data:image/jpeg;base64,${jpeg}`, alt: caption });
    element(figure, "figcaption", caption);
  }
  if (!run.moments.length) byId("moments").remove();
}

function timeCharts() {
  const faint = states.map((state) => (state === "tracking" ? null : `${STATE_COLOURS[state]}30`));
  const chart = (id, series, options) =>
    makeChart(byId(id), { x: time, unit: "s", series, bands: faint, onPoint: drawAll, ...options });
  const { prior, temporal, sigma, error, stages } = run.series;
  const strip = chart("states", [], { bands: states.map((state) => STATE_COLOURS[state]) });
  for (const [state, colour] of Object.entries(STATE_COLOURS)) {
    legendEntry(byId("states").querySelector(".legend"), colour, state);
  }
  if (!error) byId("errors").firstChild.textContent = "Predicted position sigma, cm";
  const errors = error ? [{ name: "error, unaligned", colour: RED, values: error }] : [];
  const times = Object.entries(stages).map(([name, values], i) => {
    return { name, values, colour: [BLUE, RED, ORANGE, PURPLE][i], dots: i > 0 };
  });
  return [
    strip,
    chart("errors", [...errors, { name: "sigma", colour: BLUE, values: sigma }]),
    chart("matches", [
      { name: "prior", colour: GREEN, values: prior },
      { name: "temporal", colour: ORANGE, values: temporal },
    ]),
    chart("times", times, { logarithmic: true }),
  ];
}

function cumulativeChart() {
  if (!run.cumulative) return byId("cumulative").remove();
  const { cm, unaligned, aligned } = run.cumulative;
  const series = [
    { name: "unaligned", colour: RED, values: unaligned },
    { name: "SE(3)-aligned", colour: BLUE, values: aligned },
  ];
  return makeChart(byId("cumulative"), { x: cm, unit: "cm", series, top: 100 });
}

function drawAll(cursor) {
  drawScene(positions[cursor]);
  charts.forEach((draw) => draw(cursor));
  if (cursor === undefined) drawCumulative?.();
}

fillText();
const lost = lostStretches();
const layers = [
  { name: "scan", colour: "#b9c0cb", points: run.scan, size: 1.2 },
  { name: "landmarks", colour: `${GREEN}90`, points: run.landmarks, size: 1.4 },
  { name: "truth", colour: "#1d2430", points: run.series.truth ?? [], width: 1 },
  { name: "trajectory", colour: BLUE, points: positions, width: 2.5 },
  { name: "no pose", colour: RED, points: lost, width: 3, dash: [5, 6] },
  { name: "lost or found here", colour: RED, points: lost.flatMap((p) => [p, null]), width: 8 },
];
const drawScene = makeScene(byId("scene"), byId("layers"), layers, run.radius);
const charts = timeCharts();
const drawCumulative = cumulativeChart();
onresize = () => drawAll();
drawAll();
