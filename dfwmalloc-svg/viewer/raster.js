// Rectangles written straight into pixels: many times faster than as many calls of fillRect.

/** A colour such as #b4f51e, as one little-endian RGBA word. */
function pixelOf(colour) {
  const [red, green, blue] = [1, 3, 5].map((at) => parseInt(colour.slice(at, at + 2), 16));
  return 0xff000000 | (blue << 16) | (green << 8) | red;
}

/** `share` of the way from one pixel to another. */
function blend(from, to, share) {
  const weight = Math.round(share * 256), rest = 256 - weight;
  const redBlue = (((from & 0xff00ff) * rest + (to & 0xff00ff) * weight) >>> 8) & 0xff00ff;
  return 0xff000000 | redBlue | ((((from & 0xff00) * rest + (to & 0xff00) * weight) >>> 8) & 0xff00);
}

class Raster {
  constructor(width, height) {
    this.image = new ImageData(width, height);
    this.pixels = new Int32Array(this.image.data.buffer);
    this.width = width;
    this.height = height;
  }

  /** A brush is `{ pixel, ground, lean }`: stripes on the ground if it leans, and else plain. */
  fill(left, top, right, bottom, brush) {
    const { pixels, width } = this, { pixel, ground, lean } = brush;
    left = Math.max(0, left) | 0;
    right = Math.min(width, right) | 0;
    bottom = Math.min(this.height, bottom) | 0;
    for (let y = Math.max(0, top) | 0; y < bottom; y++) {
      const line = y * width;
      if (lean) for (let x = left; x < right; x++) pixels[line + x] = (x + lean * y) & 4 ? pixel : ground;
      else for (let x = left; x < right; x++) pixels[line + x] = pixel;
    }
  }

  /** Fills from the bottom up, each layer in proportion. Layers that share a line of pixels are blended. */
  stack(left, top, right, bottom, layers, brushes) {
    let total = 0;
    for (let index = 0; index < layers.length; index++) total += layers[index];
    let y = bottom, below = 0;
    for (let index = 0; index < layers.length; index++) {
      if (layers[index] === 0) continue;
      below += layers[index];
      const next = bottom - ((bottom - top) * below) / total, line = Math.floor(y);
      if (y > line) this.#tint(left, right, line, brushes[index].pixel, (y - Math.max(line, next)) / (line + 1 - Math.max(line, next)));
      if (next < line) this.fill(left, Math.floor(next), right, line, brushes[index]);
      y = next;
    }
  }

  /** Covers the middle `share` of a rectangle's area, with soft edges. */
  dot(left, top, right, bottom, share, pixel) {
    const inset = (1 - Math.sqrt(share)) / 2, { pixels, width } = this;
    const x0 = left + (right - left) * inset, x1 = right - (right - left) * inset;
    const y0 = top + (bottom - top) * inset, y1 = bottom - (bottom - top) * inset;
    const firstX = Math.max(0, Math.floor(x0)), endX = Math.min(width, x1), endY = Math.min(this.height, y1);
    for (let y = Math.max(0, Math.floor(y0)); y < endY; y++) {
      const tall = Math.min(y + 1, y1) - Math.max(y, y0);
      for (let x = firstX; x < endX; x++) {
        const covered = tall * (Math.min(x + 1, x1) - Math.max(x, x0));
        pixels[y * width + x] = covered === 1 ? pixel : blend(pixels[y * width + x], pixel, covered);
      }
    }
  }

  #tint(left, right, y, pixel, share) {
    if (y < 0 || y >= this.height) return;
    const { pixels } = this, end = y * this.width + Math.min(this.width, right);
    for (let at = y * this.width + Math.max(0, left); at < end; at++) pixels[at] = blend(pixels[at], pixel, share);
  }
}
