// The picture under its divider. A box is [left, top, width, height] in the picture's pixels.

import { Half } from "./half.js";

const BLOCK = 8; // Parts start on JPEG's grid, as the saved file does.
const MOST_ZOOM = 5;
const SLIP = 6; // A drag of fewer pixels on the screen is a click.

// A point is (row, column), and zoom 0 shows the picture at its own size.
const PIXELS = L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, 1, 0) });
const boundsOf = ([left, top, width, height]) => L.latLngBounds([top, left], [top + height, left + width]);

export class Viewer {
  #map;
  #element;
  #size = [1, 1];
  #overlays;
  #region = null;
  #share = 0.5;

  constructor(element, onMove) {
    this.#element = element;
    this.#map = L.map(element, {
      crs: PIXELS,
      minZoom: -11,
      maxZoom: MOST_ZOOM,
      zoomSnap: 0,
      zoomControl: false,
      attributionControl: false,
      boxZoom: false,
      fadeAnimation: false,
      zoomAnimation: false, // The divider could not follow it.
    }).setView([0, 0], 0);
    [this.before, this.after] = [new Half(), new Half()];
    this.#overlays = ["before", "after"].map((name, place) => {
      this.#map.createPane(name).style.zIndex = 200 + place;
      return L.svgOverlay(this[name].canvas, boundsOf([0, 0, 1, 1]), { pane: name }).addTo(this.#map);
    });
    this.#map.on("move zoom resize viewreset", () => (this.divide(this.#share), this.#frame()));
    this.#map.on("moveend", onMove);
    new ResizeObserver(() => this.#map.invalidateSize()).observe(element);
  }

  get scale() {
    return 2 ** this.#map.getZoom();
  }

  /** How many times smaller than the picture the screen can show it. */
  get #factor() {
    return 2 ** Math.max(Math.floor(-this.#map.getZoom() - Math.log2(devicePixelRatio)), 0);
  }

  get #view() {
    return this.#boxOf(this.#map.getBounds(), Math.max(this.#factor, BLOCK));
  }

  /** Both halves always cover one box at one resolution, so the browser scales them alike. */
  #frame() {
    const [[left, top, ...sides], factor] = [this.#view, this.#factor];
    const box = [left, top, ...sides.map((side) => Math.max(Math.ceil(side / factor), 1) * factor)];
    for (const half of [this.before, this.after]) half.frame(box, factor);
    for (const overlay of this.#overlays) overlay.setBounds(boundsOf(box));
    this.#element.classList.toggle("magnified", this.scale * factor * devicePixelRatio >= 1);
  }

  /** A picture of another size is fitted to the screen. */
  resize(size) {
    if (String(size) === String(this.#size)) return;
    this.#size = size;
    this.clear();
    this.fit();
  }

  clear() {
    this.before.clear();
    this.after.clear();
  }

  fit() {
    this.#map.invalidateSize();
    const room = this.#map.getSize();
    const [width, height] = this.#size;
    const scale = Math.min(room.x / width, room.y / height);
    const zoom = Math.log2(scale > 1 ? Math.floor(scale) : scale);
    this.#map.setView([height / 2, width / 2], zoom, { animate: false });
  }

  /** To the next whole power of two, or with 0 to the picture's own size. */
  zoom(way) {
    const now = this.#map.getZoom();
    this.#map.setZoom(way > 0 ? Math.floor(now + 1) : way < 0 ? Math.ceil(now - 1) : 0);
  }

  /** What lies right of this share of the width is shown restored. */
  divide(share) {
    this.#share = share;
    const room = this.#map.getSize();
    const from = this.#map.containerPointToLayerPoint([room.x * share, 0]);
    const to = this.#map.containerPointToLayerPoint(room);
    const corners = [[from.x, from.y], [to.x, from.y], [to.x, to.y], [from.x, to.y]];
    this.#map.getPane("after").style.clipPath = `polygon(${corners.map(([x, y]) => `${x}px ${y}px`)})`;
  }

  #boxOf(bounds, unit = 1) {
    const held = (value, axis, round) => Math.min(Math.max(round(value / unit) * unit, 0), this.#size[axis]);
    const [left, top] = [held(bounds.getWest(), 0, Math.floor), held(bounds.getSouth(), 1, Math.floor)];
    return [left, top, held(bounds.getEast(), 0, Math.ceil) - left, held(bounds.getNorth(), 1, Math.ceil) - top];
  }

  get inView() {
    return this.#boxOf(this.#map.getBounds());
  }

  /** What is in view, in parts of about `side` pixels, from the middle outwards. */
  parts(side) {
    const [view, factor, [width, height]] = [this.#view, this.#factor, this.#size];
    side = Math.max(side, factor);
    if (!view[2] || !view[3]) return [];
    if (view[2] * view[3] <= 1.5 * side * side) return [{ box: view, factor }];
    // On a fixed grid, what was restored at one zoom serves the others.
    const boxes = [];
    for (let top = view[1] - (view[1] % side); top < view[1] + view[3]; top += side) {
      for (let left = view[0] - (view[0] % side); left < view[0] + view[2]; left += side) {
        boxes.push([left, top, Math.min(side, width - left), Math.min(side, height - top)]);
      }
    }
    const away = (box) => this.#map.distance(boundsOf(box).getCenter(), this.#map.getCenter());
    return boxes.sort((a, b) => away(a) - away(b)).map((box) => ({ box, factor }));
  }

  outline(box) {
    this.#region?.remove();
    const style = { color: "#ffd54a", weight: 2, fill: false, interactive: false };
    this.#region = box && L.rectangle(boundsOf(box), style).addTo(this.#map);
  }

  /** While this is on, or Shift is held, dragging draws a box and does not pan. */
  set drawing(isOn) {
    this.#element.classList.toggle("drawing", isOn);
  }

  /** `report` is given the box, or null for a mere click. */
  onBox(report) {
    const element = this.#element;
    const begin = (down) => {
      if (down.button || !(down.shiftKey || element.classList.contains("drawing"))) return;
      this.#map.dragging.disable();
      element.setPointerCapture(down.pointerId);
      const start = this.#map.mouseEventToLatLng(down);
      const boxTo = (event) => this.#boxOf(L.latLngBounds(start, this.#map.mouseEventToLatLng(event)));
      element.onpointermove = (event) => this.outline(boxTo(event));
      element.onpointerup = element.onpointercancel = (event) => {
        element.onpointermove = element.onpointerup = element.onpointercancel = null;
        this.#map.dragging.enable();
        const moved = Math.hypot(event.clientX - down.clientX, event.clientY - down.clientY);
        report(event.type === "pointerup" && moved > SLIP ? boxTo(event) : null);
      };
    };
    element.addEventListener("pointerdown", begin, { capture: true });
  }
}
