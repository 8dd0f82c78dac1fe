// Whatever comes from a file is set as text, and never as markup.

export const $ = (id) => document.getElementById(id);

export function make(tag, properties = {}, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** Set a field. What is being typed in it stays, unless its value in the state has changed. */
export function show(id, value) {
  const field = $(id);
  if (field.dataset.shown === String(value) && field === document.activeElement && field.type !== "range") return;
  field.value = field.dataset.shown = value;
}

export function list(id, lines) {
  $(id).replaceChildren(...lines.map((line) => make("li", {}, line)));
}

export function showError(error) {
  if (error?.name === "AbortError") return;
  $("error").textContent = error?.message ?? "";
  $("error").hidden = !error;
}

let clock;

/** Say what is being done, and how much of it if that is known. Without `text`, nothing is. */
export function showBusy(text, share) {
  const [bar, label] = $("busy").children;
  const start = Date.now();
  clearInterval(clock);
  $("busy").hidden = !text;
  label.textContent = text ?? "";
  if (share) bar.value = share;
  else bar.removeAttribute("value");
  if (text && !share) {
    clock = setInterval(() => (label.textContent = `${text}, ${Math.round((Date.now() - start) / 1000)} s`), 1000);
  }
}
