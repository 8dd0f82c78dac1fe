// What follows from what: a file gives a look, a look and the choices a plan, and that previews.

import * as api from "./api.js";
import * as blur from "./blur.js";
import { $, list, showBusy, showError } from "./dom.js";
import * as saving from "./saving.js";
import * as stack from "./stack.js";
import { Viewer } from "./viewer.js";

const PLANE_SIDE = 1024; // of what is restored at a time
const VOLUME_SIDE = 256;

const [work, ranging, quoting] = [new api.Newest(), new api.Newest(), new api.Newest()];
const viewer = new Viewer($("map"), { onMove: moved, onError: showError });
let file = null;
let plan = null; // null while it is being made, and if that failed
let planning = null; // the choices that a plan is being made for
let psfCount = 0; // tells one PSF file from the next

const settings = () => ({ ...stack.look(), ...blur.choices(), weight: blur.chosenWeight(), output: $("output").value });

function failed(error) {
  if (error.name === "AbortError") return;
  showBusy();
  showError(error);
}

async function opened(state) {
  showBusy();
  showError(state.error && new Error(state.error));
  file = state.file;
  $("empty").hidden = Boolean(file);
  $("controls").hidden = $("overlay").hidden = $("map").hidden = !file;
  if (!file) return;
  document.title = `${file.name} - tvrestore`;
  $("name").textContent = file.name;
  $("output").value = file.output;
  $("psf-name").textContent = state.psfFile ?? "None yet";
  $("command-hint").textContent = `The same file from the command line${file.isCopy ? ", in the picture's folder" : ""}:`;
  $("region").value = "";
  list("notes", file.notes);
  blur.choose(state.psf);
  blur.clearFinding();
  planning = plan = null;
  stack.showFile(file, (isOtherChannel) => looked(isOtherChannel).catch(failed));
  api.get("save").then(saving.follow).catch(failed);
  await looked(true);
  viewer.fit();
}

async function looked(isOtherChannel) {
  if (isOtherChannel) stack.setRange(await api.post("range", stack.place(), ranging.begin()));
  const [look, { width, height, sectionHeight }] = [stack.look(), stack.series()];
  viewer.show(width, look.row === null ? height : sectionHeight, (tile) => api.tile({ ...look, ...tile }));
  replan();
}

async function replan() {
  const [choices, place] = [blur.choices(), stack.place()];
  const key = JSON.stringify([choices, psfCount]);
  const box = choices.region.split(",").map(Number);
  viewer.outline(box.length === 4 && box.every(Number.isFinite) && place.row === null ? box : null);
  if (planning === key) return; // An estimate is not begun again for each step of a plane's slider.
  const signal = work.begin();
  [plan, planning] = [null, key];
  showError();
  showBusy(blur.isEstimated() ? "Finding the blur" : "Choosing the weight");
  quote();
  try {
    const made = await api.post("plan", { ...place, ...choices }, signal);
    planning = null;
    if (JSON.stringify(place) !== JSON.stringify(stack.place())) return replan();
    plan = made;
    blur.showFinding(plan, file.notes, (psf) => (blur.choose(psf), chosen()));
    preview();
  } catch (error) {
    if (signal.aborted) return;
    planning = null;
    viewer.forget();
    $("kernel").hidden = true;
    $("verdict").textContent = "";
    failed(error);
  }
}

async function preview() {
  if (!plan) return;
  const [signal, sent] = [work.begin(), settings()];
  const key = JSON.stringify([{ ...sent, output: null }, psfCount]);
  const parts = viewer.missing(key, plan.isVolume ? VOLUME_SIDE : PLANE_SIDE);
  try {
    for (const [done, part] of parts.entries()) {
      showBusy("Restoring", done / parts.length);
      await viewer.patch(key, part, await api.post("preview", { ...sent, ...part }, signal), signal);
    }
    viewer.tidy(key);
    showBusy();
  } catch (error) {
    failed(error);
  }
}

function quote() {
  api.post("command", settings(), quoting.begin()).then(
    (line) => ($("command").textContent = line),
    (error) => error.name !== "AbortError" && ($("command").textContent = error.message),
  );
}

function moved() {
  $("scale").textContent = `${Math.round(100 * viewer.scale)}%`;
  preview();
}

function chosen() {
  blur.showKind();
  blur.setStrength(0); // Another blur has another automatic weight.
  replan();
}

function setRegion(box) {
  setDrawing(false);
  if (stack.place().row !== null) return failed(new Error("a region is drawn on a plane; turn the XZ view off"));
  if (!blur.isEstimated()) blur.choose("auto");
  $("region").value = box.join(",");
  chosen();
}

function setDrawing(isOn) {
  viewer.drawing = isOn;
  $("draw").ariaPressed = isOn;
}

function setStrength(strength) {
  blur.setStrength(strength);
  preview();
  quote();
}

function divide() {
  $("line").style.left = `${$("divider").value}%`;
  viewer.divide($("divider").value / 100);
}

function openPicture(picked) {
  if (!picked) return;
  showBusy("Opening");
  api.upload("picture", picked).then(opened).catch(failed);
}

async function openPsf(picked) {
  $("psf-name").textContent = (await api.upload("psf", picked)).psfFile;
  psfCount++;
  chosen();
}

function save(overwrite) {
  // Saving cancels the preview, which is taken up again afterwards.
  work.begin();
  planning = null;
  showBusy();
  saving.save({ ...settings(), overwrite }).then(plan ? preview : replan, failed);
}

function onPicked(input, action) {
  input.onchange = () => {
    if (input.files.length) action(input.files[0]);
    input.value = "";
  };
}

for (const id of ["kind", "radius", "length", "angle", "sigma", "spec", "linear", "region"]) $(id).onchange = chosen;
$("strength").oninput = () => setStrength(Number($("strength").value));
$("reset").onclick = () => setStrength(0);
$("draw").onclick = () => setDrawing($("draw").ariaPressed !== "true");
$("in-view").onclick = () => setRegion(viewer.inView);
$("everywhere").onclick = () => (($("region").value = ""), chosen());
viewer.onBox(setRegion);

$("divider").oninput = divide;
$("zoom-in").onclick = () => viewer.zoom(1);
$("zoom-out").onclick = () => viewer.zoom(-1);
$("actual").onclick = () => viewer.zoom(0);
$("fit").onclick = () => viewer.fit();

$("output").oninput = () => (($("replace").hidden = true), quote());
$("save").onclick = () => save(false);
$("replace").onclick = () => save(true);
$("cancel").onclick = () => saving.cancel().catch(failed);

$("open").onclick = $("choose").onclick = () => $("picture-file").click();
$("open-psf").onclick = () => $("psf-file").click();
onPicked($("picture-file"), openPicture);
onPicked($("psf-file"), (picked) => openPsf(picked).catch(failed));
document.ondragover = (event) => event.preventDefault();
document.ondrop = (event) => (event.preventDefault(), openPicture(event.dataTransfer.files[0]));
document.addEventListener("keydown", (event) => event.key === "Escape" && setDrawing(false));

divide();
api.get("state").then(opened).catch(failed);
