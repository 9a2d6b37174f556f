// The viewer's state and controls. Names from the data are only ever set as text.

import { Histogram, unpackCurves } from "./histogram.js";
import { Plane, VIEWS } from "./plane.js";
import { isOverTop, lineColor, paletteOf, plain, readLevels, shareOf } from "./scale.js";
import { Cube, clamp, indexAt, Shape } from "./volumes.js";

const MOST_ZOOM = 16;
const WHEEL_STEP = 40;
const root = document.getElementById("viewer");
export const control = (name) => document.getElementById(`viewer-${name}`);
export const data = JSON.parse(control("data").textContent);
const boxMiddle = () => data.box.map(([low, high]) => (low + high) / 2);
const slices = (data.ct ?? data.layers[0]).axes.map((axis, number) => {
  const inside = axis.filter((mm) => mm >= data.box[number][0] && mm <= data.box[number][1]);
  return inside.length ? inside : axis;
});
const sliceAt = (axis, mm) => Math.round(indexAt(slices[axis], mm));
const snapped = (place) => place.map((mm, axis) => slices[axis][sliceAt(axis, mm)]);
export const state = { cursor: snapped(data.start), centre: boxMiddle(), zoom: 1, pointer: null, loading: 0 };
const planes = [...root.querySelectorAll("figure canvas")].map((canvas, n) => new Plane(VIEWS[n], canvas, data, state));
const histogram = new Histogram(control("dvh"), control("dvh-doses"), control("dvh-readout"), data.structures);
export const layerNamed = (name) => data.layers.find((layer) => layer.name === name);
let isDrawPending = false;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function swatch(color) {
  const made = element("span", { className: "swatch" });
  made.style.background = color;
  return made;
}

function formatted(value, layer) {
  const digits = clamp(3 - Math.floor(Math.log10(layer.top)), 0, 8);
  return `${(Math.abs(value) < layer.step / 2 ? 0 : value).toFixed(digits)} ${layer.unit}`.trim();
}

function describe(place, prefix) {
  const isInBox = place.every((mm, axis) => mm >= data.box[axis][0] && mm <= data.box[axis][1]);
  const ct = state.other?.isAlone ? state.other.ct.cube : state.ct;
  const [value, hu] = [state.layer.cube, ct].map((cube) => (cube && isInBox ? cube.at(place) : Number.NaN));
  const position = place.map((mm, axis) => `${"xyz"[axis]} = ${mm.toFixed(2)}`.replace("-0.00", "0.00"));
  const holding = data.structures.filter((own) => isInBox && own.shape.holds(place)).map((own) => own.name);
  const inside = [...(Number.isNaN(hu) ? [] : [`about ${Math.round(hu)} HU`]), ...holding];
  control(`${prefix}value`).textContent = Number.isNaN(value) ? "No value" : formatted(value, state.layer);
  control(`${prefix}position`).textContent = `${position.join(", ")} mm`;
  control(`${prefix}inside`).textContent = inside.join(", ");
}

// The last line is the pointer's while that is on a plane, and the cross then has one of its own above it.
function showReadout() {
  const cross = state.place ? `Cross (${state.place.name})` : "Cross";
  control("cross").hidden = !state.pointer;
  control("cross-label").textContent = cross;
  control("label").textContent = state.pointer ? "Pointer" : cross;
  if (state.pointer) describe(state.cursor, "cross-");
  describe(state.pointer ? state.pointer.plane.toPlace(...state.pointer.at) : state.cursor, "");
}

// No list goes on naming a place or a window that the view has left.
function renewLists() {
  const { place } = state;
  const isThere = place?.layer === state.layer.name && place.position.every((mm, axis) => mm === state.cursor[axis]);
  state.place = isThere ? place : null;
  control("place").selectedIndex = data.places.indexOf(state.place) + 1;
  control("window").value = `${state.level} ${state.width}`;
  if (control("window").selectedIndex < 0) control("window").value = "";
}

export function draw() {
  if (isDrawPending) return;
  isDrawPending = true;
  root.ariaBusy = "true";
  requestAnimationFrame(() => {
    isDrawPending = false;
    for (const name of ["level", "width", "opacity"]) state[name] = Number(control(name).value);
    state.width = Math.max(state.width, 1);
    state.hasLines = control("has-lines").checked;
    state.hasBeams = control("has-beams").checked;
    control("zoom").value = Math.log2(state.zoom);
    control("least").textContent = formatted(state.layer.threshold, state.layer);
    for (const plane of planes) {
      const [axis, figure] = [plane.view.normal, plane.canvas.closest("figure")];
      const slider = figure.querySelector("input");
      slider.ariaValueText = `${"xyz"[axis]} = ${state.cursor[axis].toFixed(1)} mm`;
      slider.value = sliceAt(axis, state.cursor[axis]);
      figure.querySelector("span").textContent = slider.ariaValueText;
      plane.draw();
    }
    renewLists();
    showReadout();
    root.ariaBusy = String(state.loading > 0);
  });
}

// A map has no histograms of its own, so it shows those of the doses that it comes from.
function histogramLayers(layer) {
  const found = [layer, ...layer.beside.map(layerNamed)].filter((own) => own?.dvh);
  return found.length ? found : [data.layers[0]];
}

function drawStructures() {
  for (const structure of data.structures) structure.box.checked = structure.on;
  histogram.draw(histogramLayers(state.layer));
  draw();
}

function showScale() {
  const { layer } = state;
  const bar = control("colors").getContext("2d");
  layer.palette.forEach((color, index) => {
    Object.assign(bar, { fillStyle: `rgb(${color})` }).fillRect(index, 0, 1, 1);
  });
  for (const { value } of layer.levels) {
    Object.assign(bar, { fillStyle: "black" }).fillRect(
      Math.min(Math.floor(256 * shareOf(layer, value)), 255),
      0,
      1,
      1,
    );
  }
  control("low").textContent = plain(layer.kind === "difference" ? -layer.top : 0);
  const over = isOverTop(layer) ? `, then pink to ${plain(layer.peak)}` : "";
  control("high").textContent = `${plain(layer.top)}${over} ${layer.unit}`;
  const whole = `${layer.prescribed ? "prescription" : "maximum"}, ${plain(layer.prescribed || layer.highest)}`;
  const entries = layer.levels.map(({ value, label }) => {
    const text = `${label.endsWith("%") ? `${label} = ` : ""}${plain(value)} ${layer.unit}`;
    return element("span", {}, swatch(lineColor(layer, value)), text.trim());
  });
  if (layer.typed.includes("%")) entries.push(element("span", { className: "soft" }, `of the ${whole} ${layer.unit}`));
  if (layer.unread.length) entries.push(element("span", { className: "bad" }, `Not read: ${layer.unread.join(" ")}`));
  control("levels").replaceChildren(...entries);
}

// Doses that are compared share their scale, their lines and the start of their wash.
const seriesOf = (layer) => (layer.series.length ? layer.series.map(layerNamed).filter(Boolean) : [layer]);

function setLevels(layer, typed) {
  for (const own of seriesOf(layer)) Object.assign(own, { typed }, readLevels(typed, layer));
}

export async function chooseLayer(layer) {
  root.ariaBusy = "true";
  control("layer").selectedIndex = data.layers.indexOf(layer);
  state.loading++;
  layer.cube ??= await Cube.of(layer);
  for (const own of histogramLayers(layer)) own.curves ??= await unpackCurves(own.dvh);
  state.loading--;
  if (data.layers[control("layer").selectedIndex] !== layer) return draw();
  const series = seriesOf(layer);
  layer.peak = Math.max(...series.map((own) => own.highest));
  layer.palette = paletteOf(layer, data.palettes);
  layer.threshold ??= (layer.kind === "map" ? 0.005 : 0.1) * layer.top;
  if (!layer.levels) setLevels(layer, layer.lines.join(" "));
  state.layer = layer;
  control("threshold").value = layer.threshold / layer.top;
  control("lines").value = layer.typed;
  control("steps").hidden = data.layers[0].series.length < 2;
  control("before").disabled = layer === series[0];
  control("next").disabled = layer === series.at(-1);
  for (const own of document.querySelectorAll("[data-layer]")) own.ariaPressed = own.dataset.layer === layer.name;
  showScale();
  return drawStructures();
}

function moveTo(place) {
  state.cursor = place;
  if (!planes.every((plane) => plane.shows(place))) state.centre = [...place];
  draw();
}

function step(axis, count) {
  const index = clamp(sliceAt(axis, state.cursor[axis]) + count, 0, slices[axis].length - 1);
  moveTo(state.cursor.with(axis, slices[axis][index]));
}

// The cross stays where it is on the screen, and the whole box is back in the middle at the least zoom.
function zoomTo(zoom) {
  const factor = state.zoom / clamp(zoom, 1, MOST_ZOOM);
  state.zoom = clamp(zoom, 1, MOST_ZOOM);
  state.centre = state.cursor.map((mm, axis) => mm + factor * (state.centre[axis] - mm));
  if (state.zoom === 1) state.centre = boxMiddle();
  draw();
}

async function goTo(place) {
  for (const structure of data.structures) structure.on ||= structure.index === place.structure;
  root.scrollIntoView();
  planes[0].canvas.focus({ preventScroll: true });
  Object.assign(state, { pointer: null, takesWheel: false });
  await chooseLayer(layerNamed(place.layer));
  state.place = place;
  moveTo([...place.position]);
}

function connectPointer(plane) {
  const { canvas, view } = plane;
  let [last, wheeled] = [null, 0];
  const at = (event) => {
    const { left, top } = canvas.getBoundingClientRect();
    return [event.clientX - left, event.clientY - top];
  };
  const follow = (event) => {
    const [now, before] = [at(event), last ?? at(event)];
    state.pointer = { plane, at: now };
    if (!last) return showReadout();
    last = now;
    if (event.buttons & 2) {
      control("width").value = Math.max(Math.round(Number(control("width").value) + 4 * (now[0] - before[0])), 1);
      control("level").value = Math.round(Number(control("level").value) + 2 * (now[1] - before[1]));
    } else if (event.shiftKey || event.buttons & 4) {
      const [from, to] = [plane.toPlace(...before), plane.toPlace(...now)];
      state.centre = state.centre.map((mm, axis) => clamp(mm + from[axis] - to[axis], ...data.box[axis]));
    } else {
      state.cursor = snapped(plane.toPlace(...now)).with(view.normal, state.cursor[view.normal]);
    }
    return draw();
  };
  canvas.onpointerdown = (event) => {
    canvas.setPointerCapture(event.pointerId);
    state.takesWheel = true;
    last = at(event);
    follow(event);
  };
  canvas.onpointermove = follow;
  canvas.onlostpointercapture = () => {
    last = null;
  };
  canvas.onpointerleave = () => {
    state.pointer = null;
    showReadout();
  };
  canvas.oncontextmenu = (event) => event.preventDefault();
  canvas.onwheel = (event) => {
    if (!state.takesWheel && !event.ctrlKey) return undefined; // the reader is scrolling past
    event.preventDefault();
    if (event.ctrlKey) return zoomTo(state.zoom * 2 ** (-clamp(event.deltaY, -50, 50) / 150));
    // A wheel's notch is one slice, and a touchpad's small moves add up to one.
    wheeled += event.deltaY;
    if (Math.abs(wheeled) < WHEEL_STEP) return undefined;
    const count = -Math.sign(wheeled);
    wheeled = 0;
    return step(view.normal, count);
  };
}

function connectKeys({ canvas, view }) {
  canvas.onkeydown = (event) => {
    const count = event.shiftKey ? 10 : 1;
    const action = {
      ArrowLeft: () => step(view.across, -count),
      ArrowRight: () => step(view.across, count),
      ArrowUp: () => step(view.up, -view.down * count),
      ArrowDown: () => step(view.up, view.down * count),
      PageUp: () => step(view.normal, count),
      PageDown: () => step(view.normal, -count),
      "+": () => zoomTo(state.zoom * Math.SQRT2),
      "=": () => zoomTo(state.zoom * Math.SQRT2),
      "-": () => zoomTo(state.zoom / Math.SQRT2),
      0: () => zoomTo(1),
    }[event.key];
    if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
    event.preventDefault();
    Object.assign(state, { pointer: null, takesWheel: true });
    action();
  };
  const slider = canvas.closest("figure").querySelector("input");
  slider.max = slices[view.normal].length - 1;
  slider.oninput = () => moveTo(state.cursor.with(view.normal, slices[view.normal][slider.valueAsNumber]));
}

function connectControls() {
  control("layer").append(...data.layers.map((layer) => new Option(layer.name)));
  control("layer").onchange = () => chooseLayer(data.layers[control("layer").selectedIndex]);
  for (const [name, count] of Object.entries({ before: -1, next: 1 })) {
    control(name).onclick = () => {
      const series = seriesOf(state.layer);
      chooseLayer(series[series.indexOf(state.layer) + count]);
    };
  }
  for (const button of document.querySelectorAll("[data-layer]")) {
    button.hidden = !layerNamed(button.dataset.layer);
    button.onclick = () => chooseLayer(layerNamed(button.dataset.layer));
  }
  root.querySelector(".panes").onpointerleave = () => {
    state.takesWheel = false;
  };
  for (const name of ["level", "width", "opacity", "has-lines", "has-beams"]) control(name).oninput = draw;
  control("window").onchange = () => {
    [control("level").value, control("width").value] = control("window").value.split(" ");
    draw();
  };
  control("zoom").oninput = () => zoomTo(2 ** control("zoom").valueAsNumber);
  control("threshold").oninput = () => {
    for (const layer of seriesOf(state.layer)) layer.threshold = control("threshold").valueAsNumber * layer.top;
    draw();
  };
  control("lines").oninput = () => {
    setLevels(state.layer, control("lines").value);
    showScale();
    draw();
  };
}

// Another CT is shown in colours over this one, or in its place. The wash is faded out meanwhile.
function connectOtherCts() {
  if (!control("other")) return;
  const choices = data.otherCts.flatMap((ct) => [false, true].map((isAlone) => ({ ct, isAlone })));
  const names = choices.map(({ ct, isAlone }) => `${isAlone ? "Alone" : "Overlaid"}, ${ct.how}`);
  control("other").append(...names.map((name) => new Option(name)));
  let opacity = control("opacity").value;
  control("other").onchange = async () => {
    const choice = choices[control("other").selectedIndex - 1];
    root.ariaBusy = "true";
    if (choice) choice.ct.cube ??= await Cube.of(choice.ct);
    if (choice !== choices[control("other").selectedIndex - 1]) return;
    if (!state.other) opacity = control("opacity").value;
    control("opacity").value = choice ? 0 : opacity;
    state.other = choice;
    draw();
  };
}

function connectStructures() {
  for (const structure of data.structures) {
    structure.box = element("input", { type: "checkbox" });
    structure.box.onchange = () => {
      structure.on = structure.box.checked;
      drawStructures();
    };
    const label = element("label", { title: structure.name }, structure.box, swatch(structure.color), structure.name);
    control("structures").append(label);
  }
  for (const name of ["all", "none"]) {
    control(name).onclick = () => {
      for (const structure of data.structures) structure.on = name === "all";
      drawStructures();
    };
  }
}

function connectPlaces() {
  control("place").append(...data.places.map((place) => new Option(place.name)));
  control("place").parentElement.hidden = !data.places.length;
  control("place").onchange = async () => {
    const place = data.places[control("place").selectedIndex - 1];
    if (!place) return;
    await goTo(place);
    control("place").focus({ preventScroll: true });
  };
  for (const source of document.querySelectorAll("[data-place]")) {
    const places = data.places.filter((own) => source.dataset.place && own.keys.includes(source.dataset.place));
    if (!places.length) continue;
    const going = (place) => (event) => {
      event.stopPropagation();
      if (event.target.closest("button") || getSelection().isCollapsed) goTo(place); // else text is being copied
    };
    source.classList.add("leads");
    source.onclick = going(places[0]);
    for (const place of places) {
      const properties = { type: "button", className: "show", ariaLabel: `Show: ${place.name}`, onclick: going(place) };
      (source.querySelector(".bad") ?? source).append(
        element("button", properties, places.length > 1 ? place.name : "Show"),
      );
    }
  }
}

async function start() {
  const [ct, first, ...shapes] = await Promise.all([
    data.ct && Cube.of(data.ct),
    Cube.of(data.layers[0]),
    ...data.structures.map((own) => Shape.of(data.grids[own.grid], own.data)),
  ]);
  [state.ct, data.layers[0].cube] = [ct, first];
  for (const [number, shape] of shapes.entries()) data.structures[number].shape = shape;
  connectControls();
  connectOtherCts();
  connectStructures();
  connectPlaces();
  await chooseLayer(data.layers[0]);
  planes.forEach(connectPointer);
  planes.forEach(connectKeys);
  document.body.classList.add("with-viewer");
  drawStructures();
  addEventListener("resize", drawStructures);
  addEventListener("afterprint", drawStructures);
}

await start();
