// Which part of the world is on the screen, and smooth movement to another.

/** At this zoom a slot of 16 bytes is 160 pixels across. */
const CLOSEST_ZOOM = 40;

class Camera {
  constructor(bounds, width, height) {
    Object.assign(this, { bounds, width, height, flight: null });
    /** `x` and `y` are the centre; `zoom` is in pixels for each unit of the world. */
    Object.assign(this, this.framing(bounds));
  }

  /** The view in which a rectangle fills `share` of the screen. */
  framing({ x, y, width, height }, share = 0.96) {
    const zoom = Math.min(CLOSEST_ZOOM, share * Math.min(this.width / width, this.height / height));
    return { x: x + width / 2, y: y + height / 2, zoom };
  }

  visible() {
    return { ...this.toWorld(0, 0), width: this.width / this.zoom, height: this.height / this.zoom };
  }

  toWorld(x, y) {
    return { x: this.x + (x - this.width / 2) / this.zoom, y: this.y + (y - this.height / 2) / this.zoom };
  }

  toScreen(x, y) {
    return { x: (x - this.x) * this.zoom + this.width / 2, y: (y - this.y) * this.zoom + this.height / 2 };
  }

  /** Where the camera is going. Steps add up from there, so that quick ones are not lost. */
  get goal() {
    return this.flight?.to ?? { x: this.x, y: this.y, zoom: this.zoom };
  }

  panBy(dx, dy, duration = 0) {
    const { x, y, zoom } = this.goal;
    this.flyTo({ x: x + dx / zoom, y: y + dy / zoom, zoom }, duration);
  }

  /** Zooms, keeping what is under a point of the screen in place. */
  zoomBy(factor, x = this.width / 2, y = this.height / 2, duration = 140) {
    const zoom = clamp(this.goal.zoom * factor, this.framing(this.bounds).zoom / 2, CLOSEST_ZOOM);
    const { goal } = this, shift = 1 / goal.zoom - 1 / zoom;
    this.flyTo({ x: goal.x + (x - this.width / 2) * shift, y: goal.y + (y - this.height / 2) * shift, zoom }, duration);
  }

  /** The centre stays over the world, so the heap cannot be lost off screen. */
  flyTo({ x, y, zoom }, duration = 450) {
    const to = { x: clamp(x, 0, this.bounds.width), y: clamp(y, 0, this.bounds.height), zoom };
    if (duration === 0 || matchMedia('(prefers-reduced-motion: reduce)').matches) {
      Object.assign(this, to, { flight: null });
    } else {
      this.flight = { from: { x: this.x, y: this.y, zoom: this.zoom }, to, start: performance.now(), duration };
    }
  }

  advance() {
    if (!this.flight) return;
    const { from, to, start, duration } = this.flight, time = (performance.now() - start) / duration;
    if (time >= 1) {
      Object.assign(this, to, { flight: null });
      return;
    }
    const eased = 1 - (1 - time) ** 2;
    this.zoom = from.zoom * (to.zoom / from.zoom) ** eased;
    // Moving in step with the visible width keeps the point that is zoomed on still.
    const isLevel = Math.abs(to.zoom / from.zoom - 1) < 1e-3;
    const way = isLevel ? eased : (1 / this.zoom - 1 / from.zoom) / (1 / to.zoom - 1 / from.zoom);
    this.x = from.x + (to.x - from.x) * way;
    this.y = from.y + (to.y - from.y) * way;
  }
}
