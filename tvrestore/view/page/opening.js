// Opening files: by the button, by dropping them, or by picking from a dropped folder.

import * as api from "./api.js";
import { $, make, showBusy } from "./dom.js";
import { dropped } from "./dropping.js";

/** `open(key)` is given the server's key for what was picked, and `onPsf` a PSF's settings. */
export function listen({ suffixes, open, onPsf, onError }) {
  async function openFiles(files) {
    $("folder").hidden = true;
    if (!files.length) return;
    showBusy("Opening");
    const keys = [];
    for (const file of files) keys.push(await api.copy(file));
    await open(await api.post("open", { files: keys }));
  }

  // A folder may hold shots of one scene or unrelated pictures, so the user says which.
  function offer(files, folder) {
    $("folder-name").textContent = `${folder} has ${files.length} pictures.`;
    $("folder-files").replaceChildren(...files.map(({ name }, place) => make("option", { value: place }, name)));
    $("open-one").onclick = () => openFiles([files[$("folder-files").value]]).catch(onError);
    $("fuse-all").onclick = () => openFiles(files).catch(onError);
    $("folder").hidden = false;
  }

  function onPicked(input, action) {
    input.onchange = () => {
      if (input.files.length) action([...input.files]).catch(onError);
      input.value = "";
    };
  }

  $("open").onclick = $("choose").onclick = () => $("picture-file").click();
  $("open-psf").onclick = () => $("psf-file").click();
  onPicked($("picture-file"), openFiles);
  onPicked($("psf-file"), async ([file]) => onPsf({ psfFile: await api.copy(file), psfName: file.name }));
  document.ondragover = (event) => event.preventDefault();
  document.ondrop = (event) => {
    event.preventDefault();
    dropped(event.dataTransfer, suffixes)
      .then(({ files, folder }) => (folder && files.length > 1 ? offer(files, folder) : openFiles(files)))
      .catch(onError);
  };
}
