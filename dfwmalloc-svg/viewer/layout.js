// The world: one square unit for each byte. An arena is a box of strips, and a strip is lines of tiles.
// It is laid out once for all dumps, so a block keeps its place as time moves.

/** From one tile to the next, in tiles. */
const PITCH = 1 + 1 / 16;
/** Among this many arenas or more, those narrower than this many pixels are drawn as one tile each. */
const MANY_ARENAS = 9, FOLDED_WIDTH = 110;

class Strip {
  constructor({ number, arena, heap, blockSize, ranges }) {
    Object.assign(this, { number, arena, heap, blockSize, bytes: 0, x: 0, y: 0, width: 0, height: 0 });
    this.ranges = ranges.map(([text, size]) => {
      const start = BigInt(text);
      const range = { high: Number(start >> 32n), low: Number(start & 0xffffffffn), size, place: this.bytes };
      this.bytes += size;
      return range;
    });
    const ribbon = clamp(2 ** Math.floor(Math.log2(Math.sqrt(this.bytes) / 4)), 256, 4096);
    this.side = blockSize ? Math.sqrt(blockSize) : ribbon;
    this.pitch = this.side * PITCH;
    this.squares = Math.ceil(this.bytes / (blockSize || ribbon * ribbon));
  }

  /** Its wordings, the longest first. */
  labels(frame) {
    const { heap, blockSize } = this;
    if (heap === PYTHON_HEAP) return [`${formatRoundSize(blockSize)} pools`, 'pools'];
    if (frame.isGlibc && !blockSize) return [frame.stripRows[this.number][0]?.isRegular ? 'mapped chunks' : 'chunks'];
    return [`heap ${heap} · ${blockSize ? formatRoundSize(blockSize) : 'regular'}`, `heap ${heap}`];
  }

  setColumns(columns) {
    this.columns = clamp(columns, 1, this.squares);
    this.lineBytes = this.columns * (this.blockSize || this.side * this.side);
    this.width = this.columns * (this.blockSize ? this.pitch : this.side);
    this.height = Math.ceil(this.squares / this.columns) * this.pitch;
  }

  /** The strip's bytes below `offset` bytes into a row. Addresses outside its ranges take no room. */
  placeOf(row, offset) {
    const into = (range) => (row.high - range.high) * 2 ** 32 + (row.low - range.low) + offset;
    const range = this.ranges[partitionPoint(this.ranges.length, (index) => into(this.ranges[index]) >= 0) - 1];
    return range ? range.place + Math.min(into(range), range.size) : 0;
  }

  /** Calls `visit(x, y, width, start, end)` for a row's part on each line from `firstLine` to `lastLine`. */
  eachPiece(row, firstLine, lastLine, visit) {
    if (this.blockSize) {
      const index = Math.round(row.place / this.blockSize), line = Math.floor(index / this.columns);
      visit(this.x + (index - line * this.columns) * this.pitch, this.y + line * this.pitch, this.side, 0, row.size);
      return;
    }
    const stop = Math.min(row.place + row.span, (lastLine + 1) * this.lineBytes);
    for (let at = Math.max(row.place, firstLine * this.lineBytes); at < stop;) {
      const line = Math.floor(at / this.lineBytes), end = Math.min(stop, (line + 1) * this.lineBytes);
      const x = this.x + (at - line * this.lineBytes) / this.side;
      visit(x, this.y + line * this.pitch, (end - at) / this.side, at - row.place, end - row.place);
      at = end;
    }
  }
}

/** Sets boxes left to right in shelves, below a heading each. Returns the size of the whole. */
function shelve(boxes, room, spacing) {
  let width = 0, height = 0;
  for (let first = 0, end = 0; first < boxes.length; first = end) {
    let heading = 0;
    for (let x = 0; end < boxes.length && (end === first || x + boxes[end].width <= room); end++) {
      boxes[end].x = x;
      width = Math.max(width, x + boxes[end].width);
      heading = Math.max(heading, boxes[end].heading);
      x += boxes[end].width + spacing(boxes[end]);
    }
    const y = height + (first && spacing(boxes[first]) / 2) + heading;
    for (const box of boxes.slice(first, end)) {
      box.y = y;
      height = Math.max(height, y + box.height);
    }
  }
  return { width, height };
}

/** Of several widths, keeps the one at which the result can be shown largest in a window of this aspect. */
function bestArrangement(area, aspect, arrange) {
  const widths = Array.from({ length: 24 }, (_, step) => Math.sqrt(area * aspect) * (0.7 + step * 0.06));
  const costs = widths.map((width) => {
    const size = arrange(width);
    return Math.max(size.width / aspect, size.height);
  });
  return arrange(widths[costs.indexOf(Math.min(...costs))]);
}

function arrangeArena(id, strips, aspect) {
  const area = strips.reduce((sum, strip) => sum + strip.squares * strip.pitch ** 2, 0);
  const size = bestArrangement(area, aspect, (room) => {
    const isSmall = (strip) => strip.squares * strip.pitch ** 2 < area / 5;
    const shelf = strips.filter(isSmall).reduce(
      (most, strip) => Math.max(most, strip.pitch, (1.6 * strip.squares * strip.pitch ** 2) / room), 0);
    for (const strip of strips) {
      const lines = Math.max(1, Math.floor(shelf / strip.pitch)), full = Math.floor(room / strip.pitch);
      strip.setColumns(isSmall(strip) ? clamp(Math.ceil(strip.squares / lines), room / 9 / strip.pitch >> 0, full) : full);
      strip.heading = room / 48;
      // Room for its label.
      strip.width = Math.max(strip.width, room / 9);
    }
    return shelve(strips, room, () => room / 80);
  });
  return { id, strips, ...size };
}

class World {
  constructor(descriptions, aspect) {
    /** By number. */
    this.strips = [];
    const byArena = new Map();
    for (const strip of descriptions.map((description) => new Strip(description))) {
      this.strips[strip.number] = strip;
      if (strip.bytes === 0) continue;
      if (!byArena.has(strip.arena)) byArena.set(strip.arena, []);
      byArena.get(strip.arena).push(strip);
    }
    this.arenas = [...byArena].map(([id, strips]) => arrangeArena(id, strips, aspect));
    for (const arena of this.arenas) arena.heading = arena.width / (this.arenas.length > 2 ? 12 : 36);
    // Arenas of about one size stay in address order.
    const rank = (arena) => Math.round(Math.log2(arena.height) * 2);
    this.arenas.sort((a, b) => rank(b) - rank(a));
    const area = this.arenas.reduce((sum, arena) => sum + arena.width * (arena.height + arena.heading), 0);
    const size = bestArrangement(area, aspect, (room) => shelve(this.arenas, room, (arena) => arena.width / 20));
    this.bounds = { x: 0, y: 0, width: size.width || 1, height: size.height || 1 };
    for (const arena of this.arenas) {
      for (const strip of arena.strips) [strip.x, strip.y] = [strip.x + arena.x, strip.y + arena.y];
    }
  }

  /** Gives a frame's rows their places, and lists the visible ones by strip. */
  place(frame) {
    frame.stripRows = this.strips.map(() => []);
    for (const row of frame.rows) {
      const strip = this.strips[row.strip];
      row.heap = strip.heap;
      row.place = strip.placeOf(row, 0);
      row.span = strip.placeOf(row, row.size) - row.place;
      if (row.span > 0) frame.stripRows[row.strip].push(row);
    }
    return frame;
  }

  isFolded(arena, zoom) {
    return this.arenas.length >= MANY_ARENAS && arena.width * zoom < FOLDED_WIDTH;
  }

  arenasIn(clip) {
    return this.arenas.filter((arena) => touches(clip, arena.x, arena.y, arena.width, arena.height));
  }

  /** Calls `visit(row, x, y, width, height, start, end)` for each piece of a row that shows in a rectangle. */
  eachPieceIn(frame, clip, zoom, visit) {
    for (const arena of this.arenasIn(clip)) {
      if (this.isFolded(arena, zoom)) continue;
      for (const strip of arena.strips) {
        if (touches(clip, strip.x, strip.y, strip.width, strip.height)) this.#eachPieceOf(strip, frame, clip, visit);
      }
    }
  }

  #eachPieceOf(strip, frame, clip, visit) {
    const rows = frame.stripRows[strip.number];
    const firstLine = Math.max(0, Math.floor((clip.y - strip.y) / strip.pitch));
    const lastLine = Math.floor((clip.y + clip.height - strip.y) / strip.pitch);
    let row;
    const clipped = (x, y, width, start, end) => {
      if (touches(clip, x, y, width, strip.side)) visit(row, x, y, width, strip.side, start, end);
    };
    let index = partitionPoint(rows.length, (at) => rows[at].place + rows[at].span <= firstLine * strip.lineBytes);
    for (; index < rows.length && rows[index].place < (lastLine + 1) * strip.lineBytes; index++) {
      row = rows[index];
      strip.eachPiece(row, firstLine, lastLine, clipped);
    }
  }

  /** The piece of a row that holds an offset, or its last piece. Null if the row takes no room. */
  pieceAt(row, offset) {
    if (row.span === 0) return null;
    const strip = this.strips[row.strip];
    const line = Math.floor((row.place + Math.min(offset, row.span - 1)) / strip.lineBytes);
    let piece = null;
    strip.eachPiece(row, line, line, (x, y, width, start, end) => {
      piece = { x, y, width, height: strip.side, start, end };
    });
    return piece;
  }
}
