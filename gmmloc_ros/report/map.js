// Fills the page from a map's data.

const layers = [
  { name: "scan", colour: GREY, points: report.scan, size: 1.2 },
  { name: "scanned, no landmarks", colour: `${ORANGE}b0`, points: report.bare, size: 2 },
  { name: "landmarks", colour: `${GREEN}90`, points: report.landmarks, size: 1.4 },
  { name: "off the scan", colour: PURPLE, points: report.off_scan, size: 2 },
  { name: "missed by later flights", colour: BLACK, points: report.missed, size: 2 },
  { name: "keyframes", colour: BLUE, points: report.keyframes, width: 1.5 },
  { name: "weak keyframes", colour: RED, points: report.weak, width: 4 },
];
const drawScene = makeScene(byId("scene"), byId("layers"), layers, report.radius);
onresize = () => drawScene();
drawScene();
