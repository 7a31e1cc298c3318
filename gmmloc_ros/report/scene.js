// An orthographic 3D view with z up, on a plain canvas so that it needs no GPU.

// `layers` have a name, a colour, `points` as [x, y, z] or null for a break, and either a dot
// `size` or a line `width`. Returns the function that draws the view, with a ring at a point.
function makeScene(canvas, legend, layers, radius) {
  const view = { yaw: 0.5, pitch: 0.85, zoom: 1, x: 0, y: 0 };
  const hidden = new Set();

  function draw(marked) {
    const { pen, width, height } = fitCanvas(canvas);
    const scale = (view.zoom * 0.5 * Math.min(width, height)) / radius;
    const [c, s] = [Math.cos(view.yaw), Math.sin(view.yaw)];
    const [flat, steep] = [Math.cos(view.pitch), Math.sin(view.pitch)];
    const project = (p) =>
      p && [
        width / 2 + view.x + scale * (c * p[0] - s * p[1]),
        height / 2 + view.y - scale * (steep * (s * p[0] + c * p[1]) + flat * p[2]),
      ];
    for (const layer of layers.filter((each) => !hidden.has(each))) {
      const points = layer.points.map(project);
      pen.fillStyle = layer.colour;
      pen.setLineDash(layer.dash ?? []);
      if (layer.width) strokeLine(pen, points, layer.colour, layer.width);
      else for (const [x, y] of points) pen.fillRect(x, y, layer.size, layer.size);
    }
    pen.setLineDash([]);
    if (marked) {
      strokeLine(pen, [project(marked)], "#1d2430", 13);
      strokeLine(pen, [project(marked)], "#fff", 7);
    }
    const metres = roundStep(120 / scale, 2);
    strokeLine(pen, [[14, height - 12], [14 + metres * scale, height - 12]], "#1d2430", 2);
    pen.fillStyle = "#1d2430";
    pen.fillText(`${+metres.toPrecision(2)} m`, 14, height - 18);
  }

  for (const layer of layers.filter((each) => each.points.some(Boolean))) {
    const label = legendEntry(legend, layer.colour, layer.name, "label").parentNode;
    const box = Object.assign(element(label, "input"), { type: "checkbox", checked: true });
    box.onchange = () => {
      if (!hidden.delete(layer)) hidden.add(layer);
      draw();
    };
  }
  canvas.onpointermove = ({ buttons, shiftKey, movementX, movementY }) => {
    if (!buttons) return;
    if (shiftKey || buttons > 1) {
      view.x += movementX;
      view.y += movementY;
    } else {
      view.yaw += movementX / 150;
      view.pitch = Math.min(Math.max(view.pitch + movementY / 150, -Math.PI / 2), Math.PI / 2);
    }
    draw();
  };
  canvas.onwheel = (event) => {
    event.preventDefault();
    const factor = event.deltaY < 0 ? 1.15 : 1 / 1.15;
    for (const key of ["zoom", "x", "y"]) view[key] *= factor;
    draw();
  };
  return draw;
}
