// The controls for which plane is looked at, and how its values are shown.

import { $, make, show } from "./dom.js";
import { look, state } from "./state.js";

const LEVELS = ["low", "high", "lift"];
let series = [];
let built = null; // the series that the sliders are for

/** A stack is opened at its middle plane. */
export const firstPosition = ({ axes }) =>
  Object.fromEntries(axes.map(({ axis, size, isDepth }) => [axis, isDepth ? size >> 1 : 0]));

function slider(name, size, onInput) {
  const input = make("input", { type: "range", min: 0, max: size - 1, ariaLabel: name });
  input.oninput = () => onInput(Number(input.value));
  return make("label", { className: "row" }, make("span"), input);
}

function build(one) {
  $("series").replaceChildren(...series.map(({ name }, place) => make("option", { value: place }, name || `${place + 1}`)));
  const along = ({ axis, name, size }) => slider(name, size, (at) => look({ position: { ...state.look.position, [axis]: at } }));
  $("axes").replaceChildren(...one.axes.map(along), slider("Row", one.height, (row) => look({ row })));
  built = one;
}

export function render(file) {
  series = file.series;
  const { position, row, asColour, marksUnchanged } = state.look;
  const one = series[state.look.series];
  if (one !== built) build(one);
  const isSection = row !== null;
  const isColour = one.mayBeColour && asColour;
  const sliders = [...one.axes, { name: "Row", size: one.height, labels: [] }];
  sliders.forEach(({ axis, name, size, labels, isDepth }, place) => {
    const [line, at] = [$("axes").children[place], name === "Row" ? row : position[axis]];
    line.firstChild.textContent = `${name} ${labels[at] || `${at + 1}/${size}`}`;
    line.lastChild.value = at;
    line.hidden = name === "Row" ? !isSection : isSection ? isDepth : isColour;
  });
  $("series").value = state.look.series;
  [$("section").checked, $("colour").checked, $("unchanged").checked] = [isSection, asColour, marksUnchanged];
  $("series-row").hidden = series.length < 2;
  $("section-row").hidden = !one.axes.some(({ isDepth }) => isDepth) || (isColour && !isSection);
  $("colour-row").hidden = !one.mayBeColour || isSection;
  $("levels").hidden = !one.hasLevels;
  $("stack").hidden = !(one.axes.length || one.hasLevels || series.length > 1);
}

/** The user's levels, with the `automatic` ones where there are none. */
export function levelsFrom(automatic) {
  const levels = { ...automatic, ...state.look.levels };
  for (const id of LEVELS) show(id, levels[id]);
  return levels;
}

// Once one level is set they all hold still, so that planes can be compared.
function setLevels() {
  look({ levels: Object.fromEntries(LEVELS.filter((id) => $(id).value !== "").map((id) => [id, Number($(id).value)])) });
}

$("low").onchange = $("high").onchange = $("lift").oninput = setLevels;
$("auto-levels").onclick = () => look({ levels: {} });
$("series").onchange = () => {
  const place = Number($("series").value);
  look({ series: place, position: firstPosition(series[place]), row: null });
};
$("section").onchange = () => look({ row: $("section").checked ? series[state.look.series].height >> 1 : null });
$("colour").onchange = () => look({ asColour: $("colour").checked });
$("unchanged").onchange = () => look({ marksUnchanged: $("unchanged").checked });
