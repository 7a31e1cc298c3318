// Fills the page from the run's data.

const STATE_COLOURS = { tracking: GREEN, coasting: ORANGE, initializing: "#8b94a3", lost: RED };
const { time, states, positions, weak } = report.series;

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

function fillGallery() {
  for (const { jpeg, caption } of report.moments) {
    const figure = element(byId("gallery"), "figure");
    Object.assign(element(figure, "img"), { src: `data:image/jpeg;base64,${jpeg}`, alt: caption });
    element(figure, "figcaption", caption);
  }
  if (!report.moments.length) byId("moments").remove();
}

function timeCharts() {
  const faint = states.map((state) => (state === "tracking" ? null : `${STATE_COLOURS[state]}30`));
  const chart = (id, series, options) =>
    makeChart(byId(id), { x: time, unit: "s", series, bands: faint, onPoint: drawAll, ...options });
  const { prior, temporal, sigma, error, stages } = report.series;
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
  if (!report.cumulative) return byId("cumulative").remove();
  const { cm, unaligned, aligned } = report.cumulative;
  const series = [
    { name: "unaligned", colour: RED, values: unaligned },
    { name: "SE(3)-aligned", colour: BLUE, values: aligned },
  ];
  return makeChart(byId("cumulative"), { x: cm, unit: "cm", series, top: 100 });
}

function drawAll(cursor) {
  drawScene(positions[cursor] ?? truth[cursor]);
  charts.forEach((draw) => draw(cursor));
  if (cursor === undefined) drawCumulative?.();
}

fillGallery();
const lost = lostStretches();
const truth = report.series.truth ?? [];
// Each stretch that meets a condition, joined to its neighbours so that a short one shows.
const where = (points, holds) =>
  points.map((point, i) => (holds(i) || (i > 0 && holds(i - 1)) ? point : null));
const layers = [
  { name: "scan", colour: GREY, points: report.scan, size: 1.2 },
  { name: "landmarks", colour: `${GREEN}90`, points: report.landmarks, size: 1.4 },
  { name: "looked at, not found", colour: `${PURPLE}a0`, points: dots(report.changed), width: 8 },
  { name: "truth", colour: BLACK, points: truth, width: 1 },
  { name: "little support", colour: ORANGE, points: where(positions, (i) => weak[i]), width: 8 },
  { name: "trajectory", colour: BLUE, points: positions, width: 2.5 },
  truth.length
    ? { name: "true path, no pose", colour: RED, points: where(truth, (i) => !positions[i]), width: 3 }
    : { name: "no pose", colour: RED, points: lost, width: 3, dash: [5, 6] },
  { name: "lost or found here", colour: RED, points: dots(lost), width: 8 },
];
const drawScene = makeScene(byId("scene"), byId("layers"), layers, report.radius);
const charts = timeCharts();
const drawCumulative = cumulativeChart();
onresize = () => drawAll();
drawAll();
