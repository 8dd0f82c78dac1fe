// Whenever the state or the view changes, `refresh` brings the whole page into line with it.

import * as api from "./api.js";
import { $, list, showBusy, showError } from "./dom.js";
import * as looks from "./looks.js";
import * as opening from "./opening.js";
import * as saving from "./saving.js";
import * as settings from "./settings.js";
import { asked, begin, change, onChange, redo, state, undo } from "./state.js";
import { Viewer } from "./viewer.js";

const ORIGINAL_SIDE = 2048; // of the parts that the picture is fetched in

const viewer = new Viewer($("map"), () => file && refresh());
let file = null; // as the server describes it
let work = new AbortController();
let known = { key: null }; // the last plan, so that moving the view does not ask for it again

const ask = (question, more, signal) => api.post(`file/${state.file}/${question}`, asked(more), signal);
const keyOf = (...facts) => JSON.stringify([state.file, ...facts]);

function failed(error) {
  if (error.name === "AbortError") return;
  showBusy();
  showError(error);
}

function interrupt() {
  work.abort();
  work = new AbortController();
  return work.signal;
}

async function refresh() {
  const signal = interrupt();
  for (const part of [settings, looks, saving]) part.render(file);
  $("scale").textContent = `${Math.round(100 * viewer.scale)}%`;
  viewer.outline(settings.isEstimated() && state.look.row === null ? onScreen(state.settings.region) : null);
  try {
    const plan = await planned(signal);
    const levels = looks.levelsFrom(plan.levels);
    showBusy("Restoring");
    await drawBefore(levels, signal);
    const load = (part) => ask("after", { ...part, levels }, signal);
    const key = keyOf(state.settings, state.look, levels);
    await viewer.after.fill(key, viewer.parts(plan.side), load, signal, (share) => showBusy("Restoring", share));
    showBusy();
    await settings.drawGuesses((guess) => ask("plan", { ...guess, strength: 0 }, signal)).catch(() => {});
  } catch (error) {
    if (signal.aborted) return;
    viewer.after.clear();
    showPlan(null);
    failed(error);
  }
}

async function planned(signal) {
  const { series, position, row, asColour } = state.look;
  const key = keyOf(state.settings, series, position, row, asColour);
  if (known.key !== key) {
    showError();
    showBusy(settings.isEstimated() ? "Finding the blur" : "Planning");
    $("command").textContent = "";
    const place = keyOf(series, position, row, asColour);
    if (known.place !== place) viewer.after.clear();
    // The picture is shown while the plan is made.
    const { size, levels } = await ask("look", {}, signal);
    viewer.resize(size);
    signal.throwIfAborted();
    await drawBefore(looks.levelsFrom(known.place === place ? known.plan.levels : levels), signal);
    known = { key, place, plan: await ask("plan", {}, signal) };
  }
  showPlan(known.plan);
  return known.plan;
}

function drawBefore(levels, signal) {
  const load = (part) => ask("before", { ...part, levels }, signal);
  const key = keyOf(state.look, state.settings.spacing, levels);
  return viewer.before.fill(key, viewer.parts(ORIGINAL_SIDE), load, signal);
}

function showPlan(plan) {
  Object.assign($("kernel"), plan ? { src: plan.kernel, hidden: false } : { hidden: true });
  $("verdict").textContent = plan?.verdict ?? "";
  $("command").textContent = plan?.command ?? "";
  $("fault").textContent = plan?.fault ?? "";
  list("notes", plan?.notes ?? []);
  if (plan) settings.showPlan(plan);
  else known = { key: null };
}

/** Between a box on the screen and one in the file, whose first row may be at the bottom. */
function flipped([left, top, width, height]) {
  const series = file.series[state.look.series];
  return [left, series.isFlipped ? series.height - top - height : top, width, height];
}

function onScreen(region) {
  const box = region.split(",").map(Number);
  return box.length === 4 && box.every(Number.isFinite) ? flipped(box) : null;
}

/** A box is tried first, and replaces the result only if a blur is found in it. */
async function tryBox(box) {
  setDrawing(false);
  let fault = null;
  if (box && state.look.row !== null) fault = "A box is drawn on a plane. Turn the XZ view off.";
  else if (box && Math.min(box[2], box[3]) < file.smallestBox) fault = `A box must be at least ${file.smallestBox} pixels a side.`;
  else if (box) {
    const changes = { psf: settings.isEstimated() ? state.settings.psf : "auto", region: String(flipped(box)) };
    showBusy("Finding the blur");
    // Its own name keeps it from being cancelled by a move of the view.
    const [before, plan] = [state.settings, await ask("plan", { ...changes, strength: 0, tab: `box ${asked().tab}` })];
    if (before !== state.settings) return;
    if (plan.isRestored) return change(changes);
    fault = "No blur was found in that box, so the result is kept. Try a larger box, or choose Shake or Defocus first.";
  }
  refresh();
  showError(fault && new Error(fault));
}

function setDrawing(isOn) {
  viewer.drawing = isOn;
  $("draw").ariaPressed = isOn;
}

/** If it fails, the file that was open stays open. Without `first`, the state is kept. */
async function open(key, first) {
  const described = await api.get(`file/${key}`).catch((error) => {
    $("naming").hidden = !error.needsAxes;
    $("naming").onsubmit = (event) => {
      event.preventDefault();
      api.post(`file/${key}/axes`, { axes: $("axis-names").value }).then((named) => open(named, first ?? {})).catch(failed);
    };
    throw error;
  });
  interrupt();
  file = described;
  if (first) begin(key, { ...first, output: file.output }, { position: looks.firstPosition(file.series[0]) });
  $("empty").hidden = $("naming").hidden = true;
  $("controls").hidden = $("overlay").hidden = $("map").hidden = $("history").hidden = false;
  document.title = `${file.name} - tvrestore`;
  $("name").textContent = file.name;
  $("command-hint").textContent = `The same file from the command line${file.isCopy ? ", in the picture's folder" : ""}:`;
  settings.reset(file.series[state.look.series]);
  showPlan(null);
  viewer.clear();
  viewer.fit();
  saving.follow().catch(failed);
  refresh();
}

function save(event, isAgreed) {
  if (event.detail > 1 || saving.isRunning()) return; // The second click of two asks for nothing more.
  showError();
  saving.save(isAgreed).catch(showError);
}

function divide() {
  $("line").style.left = `${$("divider").value}%`;
  viewer.divide($("divider").value / 100);
}

$("draw").onclick = () => setDrawing($("draw").ariaPressed !== "true");
$("in-view").onclick = () => tryBox(viewer.inView).catch(failed);
viewer.onBox((box) => tryBox(box).catch(failed));
$("divider").oninput = divide;
$("zoom-in").onclick = () => viewer.zoom(1);
$("zoom-out").onclick = () => viewer.zoom(-1);
$("actual").onclick = () => viewer.zoom(0);
$("fit").onclick = () => viewer.fit();
$("save").onclick = (event) => save(event, false);
$("replace").onclick = (event) => save(event, true);
$("cancel").onclick = () => saving.cancel().catch(failed);
$("undo").onclick = undo;
$("redo").onclick = redo;
document.addEventListener("keydown", (event) => {
  if (event.key === "Escape") setDrawing(false);
  const isTyping = event.target.matches("input:not([type=range], [type=checkbox])");
  if (event.key.toLowerCase() !== "z" || !(event.ctrlKey || event.metaKey) || isTyping) return;
  event.preventDefault();
  (event.shiftKey ? redo : undo)();
});
onChange(refresh);
divide();

try {
  const start = await api.get("start");
  opening.listen({ suffixes: start.suffixes, open: (key) => open(key, {}), onPsf: change, onError: failed });
  if (state.file ?? start.file) await open(state.file ?? start.file, state.file ? null : start.settings);
  else showBusy();
} catch (error) {
  failed(error);
}
$("empty").hidden = Boolean(file);
