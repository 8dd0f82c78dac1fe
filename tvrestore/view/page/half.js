// One half of the picture, before or after: a canvas for what is in view, filled in by parts.

const holds = ([left, top, width, height], [x, y, w, h]) =>
  left <= x && top <= y && x + w <= left + width && y + h <= top + height;
const meets = ([left, top, width, height], [x, y, w, h]) =>
  x < left + width && left < x + w && y < top + height && top < y + h;

export class Half {
  canvas = document.createElement("canvas");
  #box = [0, 0, 1, 1];
  #factor = 1;
  #parts = []; // { box, factor, key, bitmap }, oldest first

  /** Show this box of the picture, `factor` times smaller. */
  frame(box, factor) {
    if (String([box, factor]) === String([this.#box, this.#factor])) return;
    [this.#box, this.#factor] = [box, factor];
    [this.canvas.width, this.canvas.height] = [box[2] / factor, box[3] / factor];
    this.#redraw();
  }

  /**
   * Have `load` fetch those of the `wanted` parts that are missing for `key`. Older parts stay in
   * sight until then, so that a slider does not flicker, and none of them stays any longer.
   */
  async fill(key, wanted, load, signal, onProgress = () => {}) {
    const serves = (part, { box, factor }) => part.key === key && part.factor === factor && holds(part.box, box);
    const missing = wanted.filter((one) => !this.#parts.some((part) => serves(part, one)));
    for (const [done, one] of missing.entries()) {
      onProgress(done / missing.length);
      const bitmap = await createImageBitmap(await load(one));
      signal.throwIfAborted();
      this.#drop((part) => holds(one.box, part.box));
      this.#parts.push({ ...one, key, bitmap });
      this.#draw(this.#parts.at(-1));
    }
    signal.throwIfAborted();
    this.#drop((part) => part.key !== key || part.factor !== this.#factor || !meets(part.box, this.#box));
    this.#redraw();
  }

  clear() {
    this.#drop(() => true);
    this.#redraw();
  }

  #drop(isUnwanted) {
    this.#parts.filter(isUnwanted).forEach((part) => part.bitmap.close());
    this.#parts = this.#parts.filter((part) => !isUnwanted(part));
  }

  #redraw() {
    this.canvas.getContext("2d").clearRect(0, 0, this.canvas.width, this.canvas.height);
    this.#parts.forEach((part) => this.#draw(part));
  }

  #draw({ box, factor, bitmap }) {
    const [left, top] = [0, 1].map((axis) => (box[axis] - this.#box[axis]) / this.#factor);
    const zoom = factor / this.#factor;
    this.canvas.getContext("2d").drawImage(bitmap, left, top, bitmap.width * zoom, bitmap.height * zoom);
  }
}
