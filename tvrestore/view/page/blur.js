// The controls for the blur and the strength.

import { $, list, make } from "./dom.js";

const NUMBERS = { disk: ["radius"], motion: ["length", "angle"], gaussian: ["sigma"] };
const ESTIMATED = ["auto", "shake", "defocus", "points"];
const LABELS = { disk: "Defocus", motion: "Streak", gaussian: "Soft", shake: "Shake" };

let automaticWeight = 0;
let weight = null; // as the command is given it; null for the automatic one

export function choices() {
  const kind = $("kind").value;
  const numbers = NUMBERS[kind]?.map((id) => $(id).value);
  return {
    psf: numbers ? `${kind}:${numbers}` : kind === "spec" ? $("spec").value : kind,
    region: ESTIMATED.includes(kind) ? $("region").value.trim() : "",
    linearLight: Boolean(numbers) && $("linear").checked,
  };
}

export const chosenWeight = () => weight;
export const isEstimated = () => ESTIMATED.includes($("kind").value);

function fillNumbers(psf) {
  const [kind, numbers] = psf.split(":");
  NUMBERS[kind]?.forEach((id, index) => ($(id).value = numbers.split(",")[index]));
}

/** Set the controls to a value of `--psf`. */
export function choose(psf) {
  const kind = psf.split(":")[0];
  const isListed = [...$("kind").options].some((option) => option.value === kind);
  $("kind").value = isListed ? kind : "spec";
  if (isListed) fillNumbers(psf);
  else $("spec").value = psf;
  showKind();
}

export function showKind() {
  for (const row of document.querySelectorAll("[data-kinds]")) {
    row.hidden = !row.dataset.kinds.split(" ").includes($("kind").value);
  }
}

export function clearFinding() {
  $("kernel").hidden = true;
  $("verdict").textContent = "";
  $("guesses").replaceChildren();
  automaticWeight = 0;
  setStrength(0);
}

export function showFinding(plan, fileNotes, onGuess) {
  Object.assign($("kernel"), { src: plan.kernel, hidden: false });
  $("verdict").textContent = plan.verdict;
  list("notes", [...fileNotes, ...plan.notes]);
  // A blur that is set by hand starts from what was found, and leaves the guesses in reach.
  if (isEstimated() && plan.spec) {
    [...plan.runnersUp.map((guess) => guess.psf), plan.spec].forEach(fillNumbers);
    $("linear").checked = plan.hasCurve;
    const button = ({ psf, name, kernel }) =>
      make("button", { title: `Try ${name}`, ariaLabel: `Try ${name}`, onclick: () => onGuess(psf) },
        make("img", { src: kernel, alt: "" }), LABELS[psf.split(":")[0]]);
    $("guesses").replaceChildren(...plan.runnersUp.map(button));
  }
  automaticWeight = plan.weight;
  if (!automaticWeight) weight = null;
  $("strength").value = weight ? Math.log2(automaticWeight / weight) : 0;
  showWeight();
}

/** In halvings of the automatic weight. */
export function setStrength(strength) {
  $("strength").value = strength;
  weight = strength && automaticWeight ? Number((automaticWeight * 2 ** -strength).toPrecision(3)) : null;
  showWeight();
}

function showWeight() {
  const text = weight ? `weight ${weight}` : automaticWeight ? `weight ${automaticWeight}, automatic` : "";
  $("weight").textContent = $("strength").ariaValueText = text;
  $("strength").disabled = $("reset").disabled = !automaticWeight;
}
