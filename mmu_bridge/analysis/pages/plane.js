// One of the three planes: how it lies on its canvas, and what is drawn on it.

import { contour } from "./contours.js";
import { colorOf, lineColor } from "./scale.js";
import { between, clamp, indexOn } from "./volumes.js";

// Seen from the feet, the front and the left, however the patient lay. `down` is the sign of `up` on the screen, and
// `sides` are the patient's directions at the left, right, top and bottom.
export const VIEWS = [
  { normal: 2, across: 0, up: 1, down: 1, sides: "RLAP" },
  { normal: 1, across: 0, up: 2, down: -1, sides: "RLSI" },
  { normal: 0, across: 1, up: 2, down: -1, sides: "APSI" },
];
const MOST_NAMED_BEAMS = 12;
const EDGES = [52, 34]; // pixels that are left beside the arrows, for their numbers and the sides' letters
const BEAM_COLOR = "#ffe066";

export class Plane {
  constructor(view, canvas, data, state) {
    Object.assign(this, { view, canvas, data, state });
    this.context = canvas.getContext("2d", { willReadFrequently: true }); // in memory, where the pixels are made
  }

  // In CSS pixels a mm.
  get scale() {
    const { box } = this.data;
    const [width, height] = [this.view.across, this.view.up].map((axis) => box[axis][1] - box[axis][0]);
    return this.state.zoom * Math.min(this.canvas.clientWidth / width, this.canvas.clientHeight / height);
  }

  toScreen(place) {
    const { across, up, down } = this.view;
    const { centre } = this.state;
    return [
      this.canvas.clientWidth / 2 + this.scale * (place[across] - centre[across]),
      this.canvas.clientHeight / 2 + down * this.scale * (place[up] - centre[up]),
    ];
  }

  toPlace(x, y) {
    const { across, up, down } = this.view;
    const place = [...this.state.cursor];
    place[across] = this.state.centre[across] + (x - this.canvas.clientWidth / 2) / this.scale;
    place[up] = this.state.centre[up] + (down * (y - this.canvas.clientHeight / 2)) / this.scale;
    return place;
  }

  shows(place) {
    const [x, y] = this.toScreen(place);
    return x >= 0 && y >= 0 && x <= this.canvas.clientWidth && y <= this.canvas.clientHeight;
  }

  draw() {
    const { canvas, context, state, view } = this;
    if (!canvas.clientWidth || !canvas.clientHeight) return;
    canvas.width = Math.round(canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(canvas.clientHeight * devicePixelRatio);
    const mm = state.cursor[view.normal];
    const wash = state.layer.cube.cut(view, mm);
    this.paint(wash);
    context.scale(canvas.width / canvas.clientWidth, canvas.height / canvas.clientHeight);
    context.lineCap = "round";
    context.save();
    const [[left, top], [right, bottom]] = [0, 1].map((end) => this.toScreen(this.data.box.map((ends) => ends[end])));
    context.rect(left, top, right - left, bottom - top);
    context.clip();
    const lines = (wash && state.hasLines ? state.layer.levels : []).map(({ value, label }) => {
      return { label, path: contour(wash, value), color: lineColor(state.layer, value) };
    });
    for (const { path, color } of lines) this.strokeInMm(path, color, 1, 0);
    for (const structure of this.data.structures.filter((own) => own.on)) {
      const mask = structure.shape.cut(view, mm);
      if (mask) this.strokeInMm(contour(mask, 0.5), structure.color, 2, 1.6);
    }
    context.restore();
    this.labelLines(lines);
    if (state.hasBeams) this.drawBeams();
    this.drawMarks();
  }

  // The CT and the wash, each interpolated at every pixel.
  paint(wash) {
    const { canvas, state } = this;
    const { layer, level, width, opacity } = state;
    const image = this.context.createImageData(canvas.width, canvas.height);
    const pixels = image.data;
    for (let i = 3; i < pixels.length; i += 4) pixels[i] = 255;
    this.sample(state.ct, state.ct?.cut(this.view, state.cursor[this.view.normal]), (i, hu) => {
      pixels[i] = pixels[i + 1] = pixels[i + 2] = 255 * ((hu - level) / width + 0.5);
    });
    const other = state.other?.ct.cube;
    this.sample(other, other?.cut(this.view, state.cursor[this.view.normal]), (i, hu) => {
      pixels[i] = pixels[i + 2] = 255 * ((hu - level) / width + 0.5);
      if (state.other.isAlone) pixels[i + 1] = pixels[i];
    });
    const least = Math.max(layer.threshold, layer.step / 2);
    this.sample(layer.cube, wash, (i, value) => {
      if (!(Math.abs(value) >= least)) return;
      const color = colorOf(layer, value);
      for (let part = 0; part < 3; part++) pixels[i + part] += opacity * (color[part] - pixels[i + part]);
    });
    this.context.putImageData(image, 0, 0);
  }

  sample(cube, cut, put) {
    if (!cut) return;
    const { canvas } = this;
    const [first, last] = [this.toPlace(0, 0), this.toPlace(canvas.clientWidth, canvas.clientHeight)];
    const indices = (axis, count) =>
      Float64Array.from({ length: count }, (_, pixel) => {
        const mm = first[axis] + ((pixel + 0.5) / count) * (last[axis] - first[axis]);
        return mm < this.data.box[axis][0] || mm > this.data.box[axis][1] ? Number.NaN : indexOn(cube, axis, mm);
      });
    const columns = indices(this.view.across, canvas.width);
    const width = cut.columns.length;
    const line = new Float32Array(width + 1);
    indices(this.view.up, canvas.height).forEach((row, y) => {
      if (Number.isNaN(row)) return;
      const [below, above, share] = [Math.floor(row) * width, Math.ceil(row) * width, row % 1];
      for (let i = 0; i < width; i++) line[i] = between(cut.values[below + i], cut.values[above + i], share);
      for (let x = 0; x < columns.length; x++) {
        if (Number.isNaN(columns[x])) continue;
        const i = Math.floor(columns[x]);
        put(4 * (y * columns.length + x), between(line[i], line[i + 1], columns[x] - i));
      }
    });
  }

  // Each label stands on its line, as high up as there is room.
  labelLines(lines) {
    const [left, top] = this.toScreen([0, 0, 0]);
    const [scale, width, height] = [this.scale, this.canvas.clientWidth, this.canvas.clientHeight];
    const taken = [];
    const hasRoom = ([x, y]) =>
      Math.min(x, y, width - x, height - y) > 24 &&
      taken.every(([a, b]) => Math.abs(x - a) > 40 || Math.abs(y - b) > 14);
    for (const { label, path, color } of lines) {
      const points = path.points.map(([x, y]) => [left + scale * x, top + this.view.down * scale * y]);
      const place = points.sort((a, b) => a[1] - b[1]).find(hasRoom);
      if (!place) continue;
      taken.push(place);
      this.write(label, ...place, color, 11);
    }
  }

  strokeInMm(path, color, width, rim) {
    const placed = new Path2D();
    placed.addPath(path, new DOMMatrix([this.scale, 0, 0, this.view.down * this.scale, ...this.toScreen([0, 0, 0])]));
    this.stroke(placed, color, width, rim);
  }

  // A dark rim sets a line off from a wash of its own colour.
  stroke(path, color, width, rim) {
    if (rim) Object.assign(this.context, { strokeStyle: "#000b", lineWidth: width + rim }).stroke(path);
    Object.assign(this.context, { strokeStyle: color, lineWidth: width }).stroke(path);
  }

  write(text, x, y, color, size = 13) {
    const look = { font: `600 ${size}px system-ui, sans-serif`, textAlign: "center", textBaseline: "middle" };
    Object.assign(this.context, look, { strokeStyle: "black", lineWidth: 3, fillStyle: color, lineJoin: "round" });
    this.context.strokeText(text, x, y);
    this.context.fillText(text, x, y);
  }

  // An arrow at the edge points along each beam, as it is projected onto the plane. It lies on the beam's axis, or
  // beside it where the isocentre is out of view.
  drawBeams() {
    const { across, up, down } = this.view;
    const size = [this.canvas.clientWidth, this.canvas.clientHeight];
    const isNamed = this.data.beams.length <= MOST_NAMED_BEAMS;
    const labels = new Map();
    for (const { number, isocenter, direction } of this.data.beams) {
      const path = new Path2D();
      path.arc(...this.toScreen(isocenter), 4, 0, 2 * Math.PI);
      const aim = this.toScreen(isocenter).map((own, n) => {
        const edge = Math.min(EDGES[n] + 40, size[n] / 2);
        return clamp(own, edge, size[n] - edge);
      });
      const length = Math.hypot(direction[across], direction[up]);
      const along = [direction[across] / length, (down * direction[up]) / length];
      let label = [aim[0] + 14, aim[1] - 12];
      if (length > 0.1) {
        const reaches = along.map((part, n) => ((part > 0 ? aim[n] : size[n] - aim[n]) - EDGES[n]) / Math.abs(part));
        const reach = Math.min(...reaches.map((own) => (Number.isNaN(own) ? Number.POSITIVE_INFINITY : own)));
        const at = (back, aside = 0) => [
          aim[0] - back * along[0] + aside * along[1],
          aim[1] - back * along[1] - aside * along[0],
        ];
        const tip = reach - (isNamed ? 10 + 22 * length : 8);
        for (const start of isNamed ? [at(reach), at(tip + 7, 4), at(tip + 7, -4)] : [at(reach)]) {
          path.moveTo(...start);
          path.lineTo(...at(tip));
        }
        label = at(reach + 9 + 8 * Math.abs(along[0]));
      }
      this.stroke(path, BEAM_COLOR, 1.5, 1.5);
      const key = String(label.map((own) => Math.round(own / 12)));
      labels.set(key, { label, numbers: new Set([...(labels.get(key)?.numbers ?? []), number]) });
    }
    if (!isNamed) return;
    for (const { label, numbers } of labels.values()) this.write([...numbers].join(", "), ...label, BEAM_COLOR);
  }

  drawMarks() {
    const [width, height] = [this.canvas.clientWidth, this.canvas.clientHeight];
    const [x, y] = this.toScreen(this.state.cursor);
    const cross = new Path2D();
    for (const side of [-1, 1]) {
      cross.moveTo(x + 6 * side, y);
      cross.lineTo(x + 18 * side, y);
      cross.moveTo(x, y + 6 * side);
      cross.lineTo(x, y + 18 * side);
    }
    this.stroke(cross, "white", 1, 1.5);
    const [left, right, top, bottom] = this.view.sides;
    this.write(left, 9, height / 2, "white");
    this.write(right, width - 9, height / 2, "white");
    this.write(top, width / 2, 10, "white");
    this.write(bottom, width / 2, height - 9, "white");
  }
}
