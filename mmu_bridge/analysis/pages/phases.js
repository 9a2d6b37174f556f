// Steps through the breathing phases: each one's dose on the reference phase, or its own CT.

import { chooseLayer, control, data, draw, layerNamed, state } from "./viewer.js";
import { Cube } from "./volumes.js";

const BREATH_MS = 4000;

async function showPhase() {
  const [number, how] = [control("phase").valueAsNumber, control("phase-view").selectedIndex];
  const phase = data.phases[number];
  const ct = phase.cts[how - 1];
  const layer = layerNamed(phase.layer);
  const lacking = layer ? "" : ", whose own dose is not in this page";
  control("phase-name").textContent = control("phase").ariaValueText = phase.name + lacking;
  if (ct) ct.cube ??= await Cube.of(ct);
  if (number !== control("phase").valueAsNumber || how !== control("phase-view").selectedIndex) return;
  state.other = ct && { ct, isAlone: how === 1 };
  if (layer) await chooseLayer(layer);
  draw();
}

function connectPhases() {
  let [timer, shown] = [null, null];
  control("phase").oninput = showPhase;
  // A dose on the reference phase has no place on a CT that is not deformed, so it is faded out meanwhile.
  control("phase-view").onchange = () => {
    const [opacity, lines] = [control("opacity"), control("has-lines")];
    if (control("phase-view").selectedIndex) {
      shown ??= [opacity.value, lines.checked];
      [opacity.value, lines.checked] = [0, false];
    } else if (shown) {
      [opacity.value, lines.checked] = shown;
      shown = null;
    }
    return showPhase();
  };
  const next = () => {
    control("phase").value = (control("phase").valueAsNumber + 1) % data.phases.length;
    return showPhase();
  };
  control("breathe").onclick = () => {
    clearInterval(timer);
    timer = timer ? null : setInterval(next, BREATH_MS / data.phases.length);
    control("breathe").ariaPressed = String(Boolean(timer));
    control("breathe").textContent = timer ? "Stop" : "Play";
  };
}

if (data.phases.length) connectPhases();
