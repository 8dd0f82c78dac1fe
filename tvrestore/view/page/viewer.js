// The picture under its divider. A box is [left, top, width, height] in the picture's pixels.

const TILE = 512;
const BLOCK = 8; // Previews start on JPEG's grid, as the saved file does.
const MOST_ZOOM = 5;

// A point is (row, column), and zoom 0 shows the picture at its own size.
const PIXELS = L.extend({}, L.CRS.Simple, { transformation: new L.Transformation(1, 0, 1, 0) });
const boundsOf = ([left, top, width, height]) => L.latLngBounds([top, left], [top + height, left + width]);
const holds = (outer, inner) => boundsOf(outer).contains(boundsOf(inner));
const meets = (one, other) => boundsOf(one).overlaps(boundsOf(other));

export class Viewer {
  #map;
  #element;
  #size = [1, 1];
  #before = null;
  #patches = []; // restored parts: { box, factor, key, layer, url }
  #region = null;
  #share = 0.5;

  constructor(element, { onMove, onError }) {
    this.#element = element;
    this.onError = onError;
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
    this.#map.createPane("after").style.zIndex = 300;
    this.#map.on("move zoom resize viewreset", () => this.divide(this.#share));
    this.#map.on("moveend", () => {
      element.classList.toggle("magnified", this.scale >= 1);
      onMove();
    });
    new ResizeObserver(() => this.#map.invalidateSize()).observe(element);
  }

  get scale() {
    return 2 ** this.#map.getZoom();
  }

  /** How many times smaller than the picture the screen can show it. */
  get factor() {
    return 2 ** Math.max(Math.floor(-this.#map.getZoom() - Math.log2(devicePixelRatio)), 0);
  }

  /** `load({x, y, factor})` gives a tile of the picture as it is. */
  show(width, height, load) {
    const isResized = width !== this.#size[0] || height !== this.#size[1];
    this.#size = [width, height];
    this.forget();
    const layer = L.gridLayer({
      tileSize: TILE,
      minZoom: -11,
      maxZoom: MOST_ZOOM,
      maxNativeZoom: 0,
      bounds: boundsOf([0, 0, width, height]),
    });
    layer.createTile = ({ x, y, z }, done) => {
      const canvas = Object.assign(document.createElement("canvas"), { width: TILE, height: TILE });
      load({ x, y, factor: 2 ** -z })
        .then(createImageBitmap)
        .then((bitmap) => canvas.getContext("2d").drawImage(bitmap, 0, 0))
        .catch((error) => layer === this.#before && this.onError(error))
        .finally(() => done(null, canvas));
      return canvas;
    };
    // The old plane stays until the new one covers it, so that a slider does not flicker.
    const retire = () => this.#map.eachLayer((old) => old instanceof L.GridLayer && old !== this.#before && old.remove());
    this.#before = layer.once("load", retire);
    if (isResized) {
      retire();
      this.fit();
    }
    layer.addTo(this.#map);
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

  /** The boxes in view that are not yet restored for `key`, from the middle outwards. */
  missing(key, side) {
    const factor = Math.min(this.factor, side);
    const view = this.#boxOf(this.#map.getBounds(), Math.max(factor, BLOCK));
    if (!view[2] || !view[3]) return [];
    const boxes = [];
    if (view[2] * view[3] <= 1.5 * side * side) boxes.push(view);
    else {
      // On a fixed grid, what was restored at one zoom serves the others.
      const [width, height] = this.#size;
      for (let top = view[1] - (view[1] % side); top < view[1] + view[3]; top += side) {
        for (let left = view[0] - (view[0] % side); left < view[0] + view[2]; left += side) {
          boxes.push([left, top, Math.min(side, width - left), Math.min(side, height - top)]);
        }
      }
    }
    const away = (box) => this.#map.distance(boundsOf(box).getCenter(), this.#map.getCenter());
    const isShown = (box) => this.#patches.some((p) => p.key === key && p.factor <= factor && holds(p.box, box));
    return boxes.filter((box) => !isShown(box)).sort((a, b) => away(a) - away(b)).map((box) => ({ box, factor }));
  }

  async patch(key, { box, factor }, blob, signal) {
    const image = Object.assign(new Image(), { src: URL.createObjectURL(blob), alt: "" });
    await image.decode();
    if (signal.aborted) URL.revokeObjectURL(image.src);
    signal.throwIfAborted();
    const covered = [box[0], box[1], image.width * factor, image.height * factor];
    const layer = L.imageOverlay(image, boundsOf(covered), { pane: "after" }).addTo(this.#map);
    this.forget((old) => holds(box, old.box));
    this.#patches.push({ box, factor, key, layer, url: image.src });
  }

  /** Once the view is complete, drop what is out of date or out of sight. */
  tidy(key) {
    const view = this.inView;
    this.forget((patch) => patch.key !== key || !meets(patch.box, view));
  }

  forget(isUnwanted = () => true) {
    for (const patch of this.#patches.filter(isUnwanted)) {
      patch.layer.remove();
      URL.revokeObjectURL(patch.url);
      this.#patches.splice(this.#patches.indexOf(patch), 1);
    }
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

  onBox(report) {
    const element = this.#element;
    const begin = (down) => {
      if (down.button || !(down.shiftKey || element.classList.contains("drawing"))) return;
      this.#map.dragging.disable();
      element.setPointerCapture(down.pointerId);
      const start = this.#map.mouseEventToLatLng(down);
      const boxTo = (event) => this.#boxOf(L.latLngBounds(start, this.#map.mouseEventToLatLng(event)));
      element.onpointermove = (event) => this.outline(boxTo(event));
      element.onlostpointercapture = (event) => {
        element.onpointermove = element.onlostpointercapture = null;
        this.#map.dragging.enable();
        report(boxTo(event));
      };
    };
    element.addEventListener("pointerdown", begin, { capture: true });
  }
}
