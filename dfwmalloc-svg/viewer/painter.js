// Draws what the camera sees, each row at the finest level that its size on the screen allows.

/** The layers of a cell that stands for many bytes, from the bottom up. */
const LAYERS = ['used', 'management', 'pinned', 'releasable', 'untouched', 'absent'];
/** Rows smaller than this many pixels across are added up in groups. */
const LEAST_TILE = 3;
const themeColour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();

/** A brush for each paint, faded by `dimming`. */
function makeBrushes(paints, dimming) {
  const faded = (colour) => blend(pixelOf(colour), pixelOf(themeColour('background')), dimming);
  const ground = faded(paints.find((paint) => paint.name === 'absent').colour);
  const brushes = Object.fromEntries(paints.map(({ name, colour, hatched }) => {
    return [name, { pixel: faded(colour), ground, lean: hatched ? (name === 'unused' ? 1 : -1) : 0 }];
  }));
  const stack = (names) => names.map((name) => brushes[name]);
  return {
    ...brushes,
    crypto: { pixel: faded(themeColour('accent')), ground, lean: 0 },
    layers: stack(LAYERS),
    releasableSlot: stack(['releasable', 'absent']),
    unusedLayers: stack(['used', 'management', 'unused', 'unused', 'untouched', 'absent']),
    slots: [['management', 'absent'], ['used', 'untouched'], ['freed', 'absent'], ['never-used', 'absent']].map(stack),
  };
}

/** An index of `slots` in the brushes. */
function slotState(row, slot) {
  return slot < 0 ? 0 : row.usedMask.get(slot) ? 1 : slot < row.used + row.freed ? 2 : 3;
}

/** In glibc's heap, whether malloc_trim would return the page at an offset. `layers` is scratch space. */
function isReleasable(row, offset, layers) {
  return row.hasChunks && row.releasableBytes > 0 && row.pageLayers(row.pageAt(offset), layers)[3] > 0;
}

class Painter {
  constructor(canvas, paints) {
    this.canvas = canvas;
    this.context = canvas.getContext('2d', { alpha: false });
    this.bright = makeBrushes(paints, 0);
    this.dim = makeBrushes(paints, 0.85);
    this.colours = Object.fromEntries(['background', 'text', 'muted', 'accent'].map((name) => [name, themeColour(name)]));
    this.layers = new Float64Array(LAYERS.length);
    this.pair = new Float64Array(2);
    /** What the last drawing had in it. */
    this.levels = new Set();
    this.cells = 0;
  }

  /** Paints the tiles off screen. `highlight` is null, or has `includes(row)` and maybe a `site` or the `pages` to light. */
  paint(world, frame, camera, highlight) {
    this.#begin(camera);
    const clip = camera.visible(), groups = [new Map(), new Map()];
    const groupSide = PITCH * 2 ** Math.ceil(Math.log2((LEAST_TILE * 1.5) / camera.zoom));
    for (const arena of world.arenasIn(clip)) {
      if (world.isFolded(arena, camera.zoom)) this.#paintArena(arena, frame, highlight);
    }
    world.eachPieceIn(frame, clip, camera.zoom, (row, x, y, width, height, start, end) => {
      const isBright = !highlight || highlight.includes(row);
      if (Math.max(width, height) * camera.zoom < LEAST_TILE || width * camera.zoom < 1) {
        this.#addToGroup(groups[+isBright], groupSide, world.strips[row.strip], row, x, y, (end - start) / row.span);
      } else {
        // A gap narrower than a pixel would show at some tiles and not at others.
        const level = levelOf(row, camera.zoom), growth = level === 'blocks' && height * (PITCH - 1) * this.scale < 1 ? PITCH : 1;
        const piece = { x, y, width: row.isRibbon ? width : width * growth, height: height * growth, start, end };
        this.#paintPiece(row, piece, clip, level, isBright ? this.bright : this.dim, highlight ?? {});
      }
    });
    groups[0].forEach((group) => this.#paintGroup(group, groupSide, this.dim));
    groups[1].forEach((group) => this.#paintGroup(group, groupSide, this.bright));
  }

  #begin(camera) {
    this.ratio = Math.min(2, devicePixelRatio);
    const [width, height] = [camera.width, camera.height].map((length) => Math.max(1, Math.round(length * this.ratio)));
    if (this.raster?.width !== width || this.raster.height !== height) {
      this.raster = new Raster(width, height);
      Object.assign(this.canvas, { width, height });
    }
    this.raster.pixels.fill(pixelOf(this.colours.background));
    this.origin = camera.visible();
    this.scale = camera.zoom * this.ratio;
    this.levels.clear();
    this.cells = 0;
    this.captions = [];
    this.sampled = [];
    this.hasCrypto = false;
  }

  /** Fills a rectangle of the world, less a seam if it is large enough for one. */
  #cell(x, y, width, height, layers, brushes, isPage = false) {
    const { origin, scale } = this, seam = height * scale >= 5 * this.ratio ? 1 : 0;
    const left = Math.round((x - origin.x) * scale), top = Math.round((y - origin.y) * scale);
    const right = Math.max(left + 1, Math.round((x + width - origin.x) * scale) - seam);
    const bottom = Math.max(top + 1, Math.round((y + height - origin.y) * scale) - seam);
    if (isPage && layers[0] > 0 && layers[1] === 0 && layers[2] > 0) {
      // Survivors show as a dot in the page that they pin.
      this.raster.fill(left, top, right, bottom, brushes[2]);
      this.raster.dot(left, top, right, bottom, layers[0] / (layers[0] + layers[2]), brushes[0].pixel);
    } else {
      this.raster.stack(left, top, right, bottom, layers, brushes);
    }
    this.cells++;
  }

  #paintPiece(row, piece, clip, level, rowBrushes, { site, pages }) {
    this.levels.add(level);
    const { layers, pair } = this, isByPage = pages && level !== 'blocks' && !row.isRegular;
    WALKS[level](row, piece, clip, (start, end, x, y, width, height) => {
      const brushes = isByPage && !pages.has(row.firstPage + row.pageAt(start)) ? this.dim : rowBrushes;
      const stacked = row.isUnused && !row.isPool ? brushes.unusedLayers : brushes.layers;
      if (level !== 'slots') {
        if (level === 'pages') row.pageLayers(row.pageAt(start), layers);
        else this.#drawnLayers(row);
        this.#cell(x, y, width, height, layers, stacked, level === 'pages');
        return;
      }
      const slot = row.slotAt(start);
      pair[0] = row.residentIn(start, end);
      pair[1] = end - start - pair[0];
      this.#cell(x, y, width, height, pair, isReleasable(row, start, layers) ? brushes.releasableSlot : brushes.slots[slotState(row, slot)]);
      if (site && row.samples?.get(slot)?.site === site) this.sampled.push({ x, y, width, height });
    });
    const right = Math.round((piece.x + piece.width - this.origin.x) * this.scale);
    const top = Math.round((piece.y - this.origin.y) * this.scale), side = Math.round(piece.height * this.scale);
    if (row.isRegular && level === 'pages') {
      // Regular allocations touch, so their ends need a wider seam than their pages have.
      this.raster.fill(right - 2 * this.ratio, top, right, top + side + 1, { pixel: pixelOf(this.colours.background) });
    }
    if (row.packing === 'C') this.#paintCorner(piece, top, clamp(Math.round(side / 7), 1, 12 * this.ratio), rowBrushes.crypto);
    if (!row.isRibbon && side >= 176 * this.ratio) this.captions.push({ row, piece });
  }

  /** A row's layers without the absent end that the layout left off. */
  #drawnLayers(row) {
    const layers = row.wholeLayers(this.layers), absent = row.used > 0 ? 4 : 5;
    layers[absent] = Math.max(0, layers[absent] - (row.size - row.span));
    return layers;
  }

  /** It lies on the header, to hide as few slots as it can. */
  #paintCorner(piece, top, side, brush) {
    this.hasCrypto = true;
    const left = Math.round((piece.x - this.origin.x) * this.scale);
    for (let line = 0; line < side; line++) this.raster.fill(left, top + line, left + side - line, top + line + 1, brush);
  }

  /** The resident bytes of an arena's lit rows, at the scale of the map, on a ground that fills its box. */
  #paintArena(arena, frame, highlight) {
    this.levels.add('arenas');
    const sum = [0, 0, 0, 0, 0, arena.width * arena.height];
    for (const row of arena.strips.flatMap((strip) => frame.stripRows[strip.number])) {
      if (highlight && !highlight.includes(row)) continue;
      row.wholeLayers(this.layers);
      for (let index = 0; index < 4; index++) sum[index] += this.layers[index];
      sum[5] = Math.max(0, sum[5] - row.resident);
    }
    this.#cell(arena.x, arena.y, arena.width, arena.height, sum, this.bright.layers);
  }

  /** Each strip has a grid of its own, so that no group reaches into a label. */
  #addToGroup(groups, side, strip, row, x, y, share) {
    const column = Math.floor((x - strip.x + 0.5) / side), line = Math.floor((y - strip.y + 0.5) / side);
    const key = (strip.number * 2 ** 14 + (line % 2 ** 14)) * 2 ** 14 + (column % 2 ** 14);
    let group = groups.get(key);
    if (!group) {
      group = { x: strip.x + column * side, y: strip.y + line * side, layers: [0, 0, 0, 0, 0, 0], hasSparse: false };
      groups.set(key, group);
    }
    const layers = this.#drawnLayers(row);
    for (let index = 0; index < layers.length; index++) group.layers[index] += layers[index] * share;
    group.hasSparse ||= row.waste * 2 > row.size;
  }

  /** A sparse block must not vanish among dense ones, so its group shows at least a quarter of waste. */
  #paintGroup({ x, y, layers, hasSparse }, side, brushes) {
    this.levels.add('groups');
    const bytes = layers.reduce((sum, layer) => sum + layer), larger = layers[2] >= layers[3] ? 2 : 3;
    if (hasSparse) layers[larger] = Math.max(layers[larger], bytes / 3);
    const filled = side * Math.min(1, Math.sqrt(bytes) * PITCH / side);
    this.#cell(x, y, filled, filled, layers, brushes.layers);
  }

  /** Puts the painted tiles on the screen, with labels and with outlines around some rectangles of the world. */
  present(world, frame, camera, outlines) {
    const { context } = this, clip = camera.visible();
    context.putImageData(this.raster.image, 0, 0);
    context.setTransform(this.ratio, 0, 0, this.ratio, 0, 0);
    for (const arena of world.arenas) {
      if (!touches(clip, arena.x, arena.y - arena.heading, arena.width, arena.height + arena.heading)) continue;
      if (world.isFolded(arena, camera.zoom)) continue;
      const { name, waste } = frame.arenasById.get(arena.id) ?? {};
      const texts = [name && `${name} · ${formatBytes(waste)} wasted`, name, name?.replace(/ \(tid .*/, ''), `arena ${arena.id}`];
      // Where the heaps' labels are too small to show, the arena's label has their room too.
      const first = arena.strips[0].heading, extra = first * camera.zoom < 12 ? first : 0;
      this.#label(camera, texts, { ...arena, y: arena.y + extra }, arena.heading + extra, 'bold 13px', 'text');
      for (const strip of arena.strips) this.#label(camera, strip.labels(frame), strip, strip.heading, '11px', 'muted');
    }
    for (const { row, piece } of this.captions) {
      const text = row.isUnused ? 'unused block' : `${row.slotSize} B · ${formatCount(row.used)} of ${formatCount(row.total)} used`;
      const room = piece.height * (PITCH - 1), below = piece.y + piece.height + Math.min(room, 15 / camera.zoom);
      this.#label(camera, [text], { ...piece, y: below }, room * 1.1, '10px', 'muted');
    }
    this.sampled.forEach((cell) => this.#outline(camera, cell, this.colours.accent));
    outlines.forEach((rectangle) => this.#outline(camera, rectangle, this.colours.text));
  }

  /** Writes the first of some texts that fits above a box. */
  #label(camera, texts, box, room, font, colour) {
    if (room * camera.zoom < 12) return;
    const { context } = this, { x, y } = camera.toScreen(box.x, box.y);
    context.font = `${font} Helvetica, Arial, "Liberation Sans", sans-serif`;
    context.fillStyle = this.colours[colour];
    const text = texts.find((text) => text && context.measureText(text).width <= box.width * camera.zoom);
    if (text) context.fillText(text, x, y - 4);
  }

  #outline(camera, rectangle, colour) {
    const { x, y } = camera.toScreen(rectangle.x, rectangle.y);
    Object.assign(this.context, { strokeStyle: colour, lineWidth: 2 });
    this.context.strokeRect(x - 1, y - 1, rectangle.width * camera.zoom + 1, rectangle.height * camera.zoom + 1);
  }
}
