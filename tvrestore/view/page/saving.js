// The full job: starting it, following it and cancelling it.

import * as api from "./api.js";
import { $, list } from "./dom.js";
import { asked, isSame, state, tab } from "./state.js";

const ENDINGS = { cancelled: "Cancelled. Nothing was written.", failed: "It was not saved." };
const POLL = 150; // milliseconds

let job = null; // as the server describes it, or a question of ours, with the settings that it is for

export const isRunning = () => job?.state === "running";

/** A job that has ended is spoken of only while the settings are still its own. */
export function render() {
  const own = job && (isRunning() || isSame(job.settings, state.settings)) ? job : null;
  $("save").ariaDisabled = isRunning();
  $("cancel").hidden = $("saving").hidden = !isRunning();
  $("replace").hidden = own?.state !== "asking";
  if (own?.share) $("saving").value = own.share;
  else $("saving").removeAttribute("value");
  $("saved").textContent = own?.state === "done" ? `Saved ${own.output}` : (own?.question ?? ENDINGS[own?.state] ?? "");
  list("report", own?.lines ?? []);
}

/** Until the job has ended. It may have been started before the page was loaded. */
export async function follow() {
  const { file, savedBy } = state;
  job = savedBy ? job : null;
  while (savedBy && file === state.file) {
    const now = await api.get(`file/${file}/save/${savedBy}`);
    if (file !== state.file) break;
    job = now;
    render();
    if (!isRunning()) break;
    await new Promise((resolve) => setTimeout(resolve, POLL));
  }
  render();
}

export async function save(isAgreed) {
  const { settings } = state;
  job = { state: "running", settings };
  render();
  try {
    state.savedBy = `save-${tab}`; // Under a name of its own, no move of the view can cancel it.
    await api.post(`file/${state.file}/save`, asked({ settings, replacing: isAgreed, tab: state.savedBy }));
    await follow();
  } catch (error) {
    job = error.exists ? { state: "asking", question: error.message, settings } : null;
    render();
    if (!error.exists) throw error;
  }
}

export const cancel = () => api.remove(`file/${state.file}/save/${state.savedBy}`);
