// The full job: starting it, following it and cancelling it.

import * as api from "./api.js";
import { $, list, showError } from "./dom.js";

const ENDINGS = { cancelled: "Cancelled. Nothing was written.", failed: "It was not saved." };

function show(job) {
  const isRunning = job?.state === "running";
  const hadFocus = ["save", "replace", "cancel"].includes(document.activeElement.id);
  $("save").hidden = isRunning;
  $("replace").hidden = true;
  $("cancel").hidden = $("saving").hidden = !isRunning;
  if (hadFocus) $(isRunning ? "cancel" : "save").focus();
  if (job?.share) $("saving").value = job.share;
  else $("saving").removeAttribute("value");
  $("saved").textContent = job?.state === "done" ? `Saved ${job.output}` : (ENDINGS[job?.state] ?? "");
  list("report", job?.lines ?? []);
}

/** Until the job has ended. It may have been started before the page was loaded. */
export async function follow(job) {
  for (show(job); job?.state === "running"; show(job)) {
    await new Promise((resolve) => setTimeout(resolve, 250));
    job = await api.get("save");
  }
}

export async function save(settings) {
  showError();
  try {
    await follow(await api.post("save", settings));
  } catch (error) {
    show(null);
    if (!error.exists) throw error;
    $("saved").textContent = "A file has that name. Choose another, or replace it.";
    $("replace").hidden = false;
  }
}

export const cancel = () => api.remove("save");
