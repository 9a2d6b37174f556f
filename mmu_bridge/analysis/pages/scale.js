// A layer's colours, and the levels of its lines as a reader types them.

import { clamp } from "./volumes.js";

const USUAL_SHARE = 0.85; // of the colour bar, where a dose goes on beyond its usual colours

export const isOverTop = (layer) => layer.kind === "dose" && layer.peak > 1.001 * layer.top;

// Where a value lies on the colour bar, from 0 to 1.
export function shareOf(layer, value) {
  if (layer.kind === "difference") return clamp((value / layer.top + 1) / 2, 0, 1);
  if (!isOverTop(layer)) return clamp(value / layer.top, 0, 1);
  if (value <= layer.top) return Math.max((USUAL_SHARE * value) / layer.top, 0);
  return Math.min(USUAL_SHARE + ((1 - USUAL_SHARE) * (value - layer.top)) / (layer.peak - layer.top), 1);
}

// The 256 colours of the bar. Beyond the usual ones, a dose goes from magenta to white.
export function paletteOf(layer, palettes) {
  const usual = palettes[layer.kind];
  if (!isOverTop(layer)) return usual;
  return usual.map((_, index) => {
    const over = ((index + 0.5) / 256 - USUAL_SHARE) / (1 - USUAL_SHARE);
    return over < 0 ? usual[Math.min(Math.floor(index / USUAL_SHARE), 255)] : [255, Math.round(45 + 190 * over), 240];
  });
}

export const colorOf = (layer, value) => layer.palette[Math.min(Math.floor(256 * shareOf(layer, value)), 255)];

export const lineColor = (layer, level) => `rgb(${colorOf(layer, level).map((part) => (part + 255) / 2)})`;

export const plain = (value) => String(Number(value.toPrecision(4)));

// A comma parts two levels, as in 20,40,60, except in a list such as 57,5 60 or 59,85; 66,5.
function withDecimalPoints(text) {
  const words = text.split(/[\s;]+/).filter((word) => word.includes(","));
  const couldBe = !text.includes(".") && words.every((word) => /^[-\u2212]?\d+,\d+[^,]*$/.test(word));
  const looksSo = text.includes(";") || words.some((word) => /^\D?0,|\d\d,\d(\D|$)/.test(word));
  return couldBe && looksSo ? text.replaceAll(",", ".") : text;
}

// Each level has its value and its label. What cannot be read is returned too.
export function readLevels(text, layer) {
  const pattern = /([-\u2212]?(?:\d+\.?\d*|\.\d+))\s*(%|cgy|gy(?:\(rbe\)|\/s)?|kev\/.m)?/gi;
  const typed = withDecimalPoints(text);
  const levels = [...typed.matchAll(pattern)].map(([, digits, unit]) => {
    const number = Number(digits.replace("\u2212", "-"));
    if (unit === "%") return { value: (number / 100) * (layer.prescribed || layer.highest), label: `${number} %` };
    const value = unit?.toLowerCase() === "cgy" ? number / 100 : number;
    return { value, label: String(value) };
  });
  const unread = typed.replace(pattern, " ").match(/[^\s,;]+/g) ?? [];
  return { levels, unread };
}
