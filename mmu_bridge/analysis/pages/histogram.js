// The dose-volume histograms of the chosen dose, with its goals, and the value under the pointer.

import { plain } from "./scale.js";
import { clamp, unpack } from "./volumes.js";

const DASHES = ["none", "6 4", "2 3"];
const MARGIN = { left: 34, right: 10, top: 10, bottom: 34 };
const NEAR_GOAL = 9; // pixels

function add(parent, tag, attributes, text = "") {
  const element = parent.appendChild(document.createElementNS(parent.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.textContent = text;
  return element;
}

// For each structure its volumes in percent: none, the nominal ones, or also the lowest and the highest.
export async function unpackCurves({ data, counts, points }) {
  const percents = Float32Array.from(await unpack(data), (code) => code / 500);
  let row = 0;
  return counts.map((count) => Array.from({ length: count }, () => percents.subarray(points * row, points * ++row)));
}

export class Histogram {
  constructor(svg, caption, readout, structures) {
    Object.assign(this, { svg, caption, readout, structures, lines: [], goals: [] });
    svg.onpointermove = svg.onpointerdown = (event) => {
      const { left, top } = svg.getBoundingClientRect();
      this.point(event.clientX - left, event.clientY - top);
    };
    svg.onpointerleave = () => this.show(null);
    svg.onkeydown = (event) => this.press(event);
  }

  // The first layer has solid lines and its goals, and the others are dashed.
  draw(layers) {
    const { svg } = this;
    this.caption.replaceChildren(
      ...layers.map((layer, number) => {
        const entry = document.createElement("span");
        entry.style.setProperty("--line-style", ["solid", "dashed", "dotted"][number]);
        entry.textContent = layer.name;
        return entry;
      }),
    );
    this.show(null);
    const { width, height } = svg.getBoundingClientRect();
    const top = Math.max(...layers.map((layer) => layer.dvh.top));
    this.toX = (dose) => MARGIN.left + (dose / top) * (width - MARGIN.left - MARGIN.right);
    this.toY = (percent) => height - MARGIN.bottom - (percent / 100) * (height - MARGIN.bottom - MARGIN.top);
    svg.replaceChildren();
    this.drawAxes(top, layers[0].unit);
    [this.lines, this.goals] = [[], []];
    this.structures.forEach((structure, number) => {
      if (!structure.on) return;
      const group = add(svg, "g", { stroke: structure.color, fill: "none", "stroke-width": 1.8 });
      add(group, "title", {}, structure.name);
      for (const [order, layer] of layers.entries()) {
        this.drawCurve(group, { structure, layer, curves: layer.curves[number], isNamed: layers.length > 1 }, order);
      }
    });
    for (const goal of layers[0].dvh.goals) this.drawGoal(goal, top);
    this.dot = add(svg, "circle", { class: "dot", r: 0 });
  }

  drawAxes(top, unit) {
    const { svg, toX, toY } = this;
    const decade = 10 ** Math.floor(Math.log10(top / 8));
    const step = decade * [1, 2, 5, 10].find((factor) => top / (decade * factor) <= 8);
    for (let count = 0; count * step <= top; count++) {
      const x = toX(count * step);
      add(svg, "line", { class: "rule", x1: x, x2: x, y1: toY(0), y2: toY(100) });
      add(svg, "text", { x, y: toY(0) + 15, "text-anchor": "middle" }, plain(count * step));
    }
    for (let percent = 0; percent <= 100; percent += 20) {
      add(svg, "line", { class: "rule", x1: toX(0), x2: toX(top), y1: toY(percent), y2: toY(percent) });
      add(svg, "text", { x: MARGIN.left - 4, y: toY(percent) + 4, "text-anchor": "end" }, percent);
    }
    add(svg, "text", { x: toX(top / 2), y: toY(0) + 29, "text-anchor": "middle" }, `Volume in % against ${unit}`);
  }

  drawCurve(group, line, order) {
    const [nominal, lowest, highest] = line.curves;
    if (!nominal) return;
    const step = line.layer.dvh.top / (nominal.length - 1);
    const points = (volumes) => Array.from(volumes, (percent, i) => [this.toX(i * step), this.toY(percent)]);
    if (lowest) {
      const band = [...points(lowest), ...points(highest).reverse()].join(" ");
      add(group, "polygon", { points: band, fill: line.structure.color, "fill-opacity": 0.2, stroke: "none" });
    }
    this.lines.push(Object.assign(line, { step, points: points(nominal) }));
    add(group, "polyline", { points: line.points.join(" "), "stroke-dasharray": DASHES[order] });
  }

  // A triangle points to the side on which the curve is to pass. A mean's or an EUD's is a diamond on the axis.
  drawGoal(goal, top) {
    const structure = this.structures.find((own) => own.index === goal.structure);
    if (!structure?.on || goal.dose > top) return;
    const [x, y] = [this.toX(goal.dose), this.toY(goal.percent ?? 0)];
    const shape = goal.percent === null ? "m0 -6l5 6l-5 6l-5 -6z" : `l${9 * goal.side} -5v10z`;
    const look = { class: goal.met ? "goal" : "goal missed", fill: structure.color };
    add(add(this.svg, "path", { d: `M${x} ${y}${shape}`, ...look }), "desc", {}, goal.text);
    this.goals.push({ x: x + (goal.percent === null ? 0 : 5 * goal.side), y, text: goal.text });
  }

  // A curve is read at its nearest point, which suits its steep parts as well as its flat ones.
  point(x, y) {
    const goal = this.goals.find((own) => Math.hypot(own.x - x, own.y - y) < NEAR_GOAL);
    let [nearest, least] = [null, Number.POSITIVE_INFINITY];
    for (const line of this.lines) {
      for (let i = 1; i < line.points.length; i++) {
        const [[x0, y0], [x1, y1]] = [line.points[i - 1], line.points[i]];
        const share = clamp(((x - x0) * (x1 - x0) + (y - y0) * (y1 - y0)) / ((x1 - x0) ** 2 + (y1 - y0) ** 2), 0, 1);
        const distance = Math.hypot(x0 + share * (x1 - x0) - x, y0 + share * (y1 - y0) - y);
        if (distance < least) [nearest, least] = [{ line, index: i - 1 + share }, distance];
      }
    }
    this.show(nearest, goal?.text);
  }

  press(event) {
    const move = { ArrowLeft: [0, -1], ArrowRight: [0, 1], ArrowUp: [-1, 0], ArrowDown: [1, 0] }[event.key];
    if (!move || !this.lines.length) return;
    event.preventDefault();
    const { line: before, index } = this.read ?? { line: this.lines[0], index: this.lines[0].points.length / 2 };
    const line = this.lines.at((this.lines.indexOf(before) + move[0]) % this.lines.length);
    const moved = Math.round((index * before.step) / line.step) + move[1] * (event.shiftKey ? 50 : 5);
    this.show({ line, index: clamp(moved, 0, line.points.length - 1) });
  }

  show(read, goal = "") {
    this.read = read;
    this.dot?.setAttribute("r", read ? 4 : 0);
    if (!read) {
      this.readout.textContent = "Point at a curve or at a goal\u2019s mark to read it.";
      return;
    }
    const { line, index } = read;
    const [percent, lowest, highest] = line.curves.map((own) => {
      const below = own[Math.floor(index)];
      return below + (index % 1) * (own[Math.ceil(index)] - below);
    });
    const [dose, { name, cc }] = [index * line.step, line.structure];
    this.dot.setAttribute("cx", this.toX(dose));
    this.dot.setAttribute("cy", this.toY(percent));
    const whose = line.isNamed ? `${name} in ${line.layer.name}` : name;
    const volume = `${percent.toFixed(1)} % (${((percent * cc) / 100).toFixed(cc < 10 ? 2 : 1)} cc)`;
    const band = lowest === undefined ? "" : `; ${lowest.toFixed(1)} to ${highest.toFixed(1)} % under errors`;
    const value = `${whose}: ${volume} get ${dose.toFixed(2)} ${line.layer.unit} or more${band}`;
    this.readout.textContent = goal ? `${value}. Goal: ${goal}` : value;
  }
}
