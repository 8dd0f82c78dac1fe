// The controls for which plane is looked at, and how its values are shown.

import { $, make } from "./dom.js";

let every = [];
let sliders = [];
let rowSlider;

export const series = () => every[$("series").value];

function slider(name, size, start, labels, onInput) {
  const input = make("input", { type: "range", min: 0, max: size - 1, value: start, ariaLabel: name });
  const label = make("span");
  const show = () => (label.textContent = `${name} ${labels[input.value] || `${Number(input.value) + 1}/${size}`}`);
  input.oninput = () => (show(), onInput());
  show();
  return { input, row: make("label", { className: "row" }, label, input) };
}

/** `onLook(isOtherChannel)` is told of each change. */
export function showFile(file, onLook) {
  every = file.series;
  $("series").replaceChildren(...every.map((one, i) => make("option", { value: i }, one.name || `${i + 1}`)));
  $("series-row").hidden = every.length < 2;
  $("series").onchange = () => (showSeries(onLook), onLook(true));
  $("section").onchange = () => (showSliders(), onLook(false));
  $("low").onchange = $("high").onchange = () => onLook(false);
  showSeries(onLook);
}

function showSeries(onLook) {
  const { axes, height, hasRange, sectionHeight } = series();
  sliders = axes.map(({ axis, name, size, labels, isDepth }) => ({
    axis,
    isDepth,
    ...slider(name, size, isDepth ? size >> 1 : 0, labels, () => onLook(name === "Channel")),
  }));
  rowSlider = slider("Row", height, height >> 1, [], () => onLook(false));
  $("axes").replaceChildren(...[...sliders, rowSlider].map(({ row }) => row));
  $("section").checked = false;
  $("section-row").hidden = !sectionHeight;
  $("range").hidden = !hasRange;
  $("stack").hidden = !(axes.length || hasRange || every.length > 1);
  showSliders();
}

function showSliders() {
  for (const { row, isDepth } of sliders) row.hidden = isDepth && $("section").checked;
  rowSlider.row.hidden = !$("section").checked;
}

export function setRange([low, high]) {
  const digits = Math.min(4 + Math.ceil(Math.log10(1 + Math.abs(high) / (high - low))), 17);
  [$("low").value, $("high").value] = [low, high].map((value) => Number(value.toPrecision(digits)));
}

export const place = () => ({
  series: Number($("series").value),
  position: Object.fromEntries(sliders.map(({ axis, input }) => [axis, Number(input.value)])),
  row: $("section").checked ? Number(rowSlider.input.value) : null,
});

export const look = () => ({ ...place(), low: Number($("low").value), high: Number($("high").value) });
