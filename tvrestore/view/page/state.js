// All that this tab's user has chosen. The picture, the controls, the command and Save read it here.

const KEY = `tvrestore ${location.pathname}`;
const MOST_UNDONE = 100;

/** What shapes the saved file. The names are the server's. */
const SETTINGS = {
  psf: "auto",
  psfFile: null,
  psfName: "",
  region: "",
  linearLight: false,
  strength: 0,
  strengthAt: null, // the plane whose automatic weight the strength is counted from
  texture: "",
  fwhm: "",
  noise: "",
  spacing: "",
  sampleIndex: "",
  depth: "",
  dtype: "",
  output: "",
};
/** What shapes only the picture on the screen. A level that is not here is automatic. */
const LOOK = { series: 0, position: {}, row: null, asColour: true, marksUnchanged: false, levels: {} };

/** A copy of a tab inherits its storage, but must not cancel its work. */
export const tab = crypto.randomUUID();

let held = JSON.parse(sessionStorage.getItem(KEY)) ?? { file: null };
let listener = () => {};
let lastGesture = null;

export const state = {
  get file() { return held.file; },
  get settings() { return held.settings; },
  get look() { return held.look; },
  get canUndo() { return held.past.length > 0; },
  get canRedo() { return held.future.length > 0; },
  /** The name under which the server knows the last save, which outlives a reload. */
  get savedBy() { return held.savedBy; },
  set savedBy(name) { store({ savedBy: name }); },
};

function store(changes) {
  held = { ...held, ...changes };
  sessionStorage.setItem(KEY, JSON.stringify(held));
}

function become(changes) {
  store(changes);
  listener();
}

export const onChange = (action) => (listener = action);
export const isSame = (one, other) =>
  Object.keys(SETTINGS).every((name) => JSON.stringify(sorted(one[name])) === JSON.stringify(sorted(other[name])));
const sorted = (value) =>
  value && typeof value === "object" ? Object.keys(value).sort().map((name) => [name, sorted(value[name])]) : value;

/** Nothing carries over from the last file. */
export function begin(file, settings, look) {
  lastGesture = null;
  store({ file, settings: { ...SETTINGS, ...settings }, look: { ...LOOK, ...look }, past: [], future: [], savedBy: null });
}

/** Changes in a row that name one `gesture`, as in dragging a slider, are undone together. */
export function change(changes, gesture = null) {
  const settings = { ...held.settings, ...changes };
  if (isSame(settings, held.settings)) return listener();
  const isMore = gesture !== null && gesture === lastGesture;
  lastGesture = gesture;
  become({ settings, past: isMore ? held.past : [...held.past, held.settings].slice(-MOST_UNDONE), future: [] });
}

export const endGesture = () => (lastGesture = null);
export const look = (changes) => become({ look: { ...held.look, ...changes } });

function step(from, to) {
  if (!held.file || !held[from].length) return;
  lastGesture = null;
  become({ settings: held[from].at(-1), [from]: held[from].slice(0, -1), [to]: [...held[to], held.settings] });
}

export const undo = () => step("past", "future");
export const redo = () => step("future", "past");

/** What the server is sent with each request. */
export const asked = (more = {}) => ({ ...held.settings, ...held.look, tab, ...more });
