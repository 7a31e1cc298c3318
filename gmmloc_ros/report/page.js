// What every report has: a title, findings and tables.

const byId = (id) => document.getElementById(id);
const report = JSON.parse(byId("data").textContent);
const [BLUE, GREEN, ORANGE, RED, PURPLE] = ["#1f5fd6", "#2c9e52", "#ee8a1c", "#d92b35", "#8a4fc7"];
const [BLACK, GREY] = ["#1d2430", "#b9c0cb"];

// Points as a line layer draws them apart from each other: as round dots.
const dots = (points) => points.flatMap((point) => [point, null]);

document.title = document.querySelector("h1").textContent = report.title;
for (const text of report.findings) element(byId("findings"), "p", text);
for (const rows of report.tables) {
  const table = element(byId("tables"), "table");
  for (const cells of rows) {
    const row = element(table, "tr");
    cells.forEach((cell, column) => element(row, column ? "td" : "th", cell));
  }
}
