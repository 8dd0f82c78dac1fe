// The controls that shape the result. Each shows the state, and only asks for it to be changed.

import { $, make, show } from "./dom.js";
import { change, endGesture, state } from "./state.js";

// The fields that hold the numbers of each kind of spec, in order.
const NUMBERS = {
  disk: ["radius"],
  motion: ["length", "angle"],
  gaussian: ["sigma"],
  widefield: ["aperture", "emission", "index"],
  confocal: ["aperture", "emission", "index", "pinhole"],
  twophoton: ["aperture", "emission", "index"],
  lightsheet: ["aperture", "emission", "sheet", "index"],
};
const MICROSCOPES = ["widefield", "confocal", "twophoton", "lightsheet"];
const IMMERSIONS = [1, 1.333, 1.515, 1.8];
const ESTIMATED = ["auto", "shake", "defocus", "points"];
const LABELS = { disk: "Defocus", motion: "Streak", gaussian: "Soft", shake: "Shake" };
const AS_TYPED = ["region", "texture", "fwhm", "noise", "sampleIndex", "depth", "dtype"];
const VOXEL = ["voxel-z", "voxel-y", "voxel-x"];

let hasCurve = false; // A blur that is set by hand starts from what was found.
let guessed = null; // what the buttons for the other guesses were made for
let stated = []; // the file's own voxel size

const shapeOf = (psf) => psf.split(":")[0];
export const isEstimated = () => ESTIMATED.includes(state.settings.psf);

function fillNumbers(psf) {
  const numbers = psf.split(":")[1]?.split(",") ?? [];
  NUMBERS[shapeOf(psf)]?.forEach((id, place) => show(id, numbers[place] ?? ""));
}

function typedPsf() {
  const kind = $("kind").value === "microscope" ? $("microscope").value : $("kind").value;
  // A spec can leave out only its last numbers.
  if (kind === "confocal" && $("pinhole").value) $("index").value ||= IMMERSIONS.find((n) => n > 1.01 * $("aperture").value);
  if (kind in NUMBERS) return `${kind}:${NUMBERS[kind].map((id) => $(id).value)}`.replace(/,+$/, "");
  return kind === "spec" ? $("spec").value : kind;
}

function typedVoxel() {
  const sizes = VOXEL.slice(-stated.length).map((id) => $(id).value.trim().replace(",", "."));
  if (!sizes.some(Boolean)) return "";
  const [y, x] = sizes.slice(-2); // A pixel is square, unless both of its sides are typed.
  return String([...sizes.slice(0, -2), y || x, x || y].map((size, place) => size || stated[place] || 1));
}

/** For a file that was just opened. */
export function reset(series) {
  for (const id of new Set(Object.values(NUMBERS).flat())) $(id).value = series.optics[id] ?? $(id).defaultValue;
  $("microscope").value = MICROSCOPES.includes(series.optics.kind) ? series.optics.kind : "widefield";
  [hasCurve, guessed] = [false, null];
  $("guesses").replaceChildren();
}

export function render(file) {
  const { settings } = state;
  const shape = shapeOf(settings.psf);
  const isListed = [...$("kind").options].some((option) => option.value === shape);
  const kind = MICROSCOPES.includes(shape) ? "microscope" : isListed ? shape : "spec";
  $("kind").value = kind;
  if (kind === "microscope") $("microscope").value = shape;
  if (kind === "spec") show("spec", settings.psf);
  fillNumbers(settings.psf);
  for (const one of document.querySelectorAll("[data-kinds], [data-single]")) {
    const isForKind = one.dataset.kinds?.split(" ").some((name) => name === kind || name === shape) ?? true;
    one.hidden = !isForKind || ("single" in one.dataset && file.isBurst);
  }
  for (const id of [...AS_TYPED, "strength"]) show(id, settings[id]);
  show("output", settings.output);
  $("linear").checked = settings.linearLight;
  $("psf-name").textContent = settings.psfName || "None yet";
  stated = file.series[state.look.series].voxel;
  const sizes = settings.spacing.split(",");
  VOXEL.forEach((id, place) => {
    show(id, sizes.at(place - VOXEL.length) ?? "");
    $(id).hidden = place < VOXEL.length - stated.length;
    $(id).placeholder = stated.at(place - VOXEL.length)?.toPrecision(3) ?? "ZYX"[place];
  });
  [$("undo").disabled, $("redo").disabled] = [!state.canUndo, !state.canRedo];
}

export function showPlan(plan) {
  const text = plan.isRestored ? `weight ${plan.weight}${state.settings.strength ? "" : ", automatic"}` : "";
  $("weight").textContent = $("strength").ariaValueText = text;
  $("strength").disabled = $("reset").disabled = !plan.isRestored && !state.settings.strength;
  if (!plan.spec) return; // The guesses stay in reach while one of them is tried.
  hasCurve = plan.hasCurve;
  [...plan.guesses.map((guess) => guess.psf), plan.spec].forEach(fillNumbers);
  const key = JSON.stringify([plan.guesses, hasCurve, state.settings.region]);
  if (key === guessed) return;
  guessed = key;
  $("guesses").replaceChildren(...plan.guesses.map(({ psf, name }) => {
    const guess = { psf, linearLight: hasCurve, region: state.settings.region };
    const title = `Try ${psf === "shake" ? "camera shake" : name}`;
    return make("button", { guess, title, ariaLabel: title, onclick: () => change(guess) }, make("img", { alt: "" }), LABELS[shapeOf(psf)]);
  }));
}

/** Each thumbnail is from the plan that a click on it gives, so the two cannot differ. */
export async function drawGuesses(planFor) {
  for (const button of $("guesses").children) {
    if (button.firstChild.src) continue;
    const plan = await planFor(button.guess);
    button.firstChild.src = plan.kernel;
    button.hidden = !plan.isRestored;
  }
}

function setStrength(strength) {
  const { series, position } = state.look;
  change({ strength, strengthAt: strength ? { series, position } : null }, "strength");
}

$("kind").onchange = () => change({ psf: typedPsf(), linearLight: isEstimated() ? hasCurve : state.settings.linearLight });
for (const id of ["microscope", "spec", ...Object.values(NUMBERS).flat()]) $(id).onchange = () => change({ psf: typedPsf() });
for (const id of AS_TYPED) $(id).onchange = () => change({ [id]: $(id).value.trim() });
for (const id of VOXEL) $(id).onchange = () => change({ spacing: typedVoxel() });
$("linear").onchange = () => change({ linearLight: $("linear").checked });
$("everywhere").onclick = () => change({ region: "" });
$("output").oninput = () => change({ output: $("output").value }, "output");
$("strength").oninput = () => setStrength(Number($("strength").value));
$("strength").onchange = $("output").onchange = endGesture;
$("reset").onclick = () => (setStrength(0), endGesture());
