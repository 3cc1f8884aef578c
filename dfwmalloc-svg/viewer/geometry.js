// Where pages and slots lie in a tile. Drawing, hovering and searching all walk the same cells.
// A walk calls `visit(start, end, x, y, width, height)` with the offsets and rectangle of each cell in `clip`.

/** The share of a page's side that stays empty around its slots. */
const PAGE_SEAM = 1 / 40;

function touches(clip, x, y, width, height) {
  return x <= clip.x + clip.width && x + width > clip.x && y <= clip.y + clip.height && y + height > clip.y;
}

/** Of `count` equal parts from `start` on, the first and the last that a range touches. */
const firstPart = (from, start, step) => Math.max(0, Math.floor((from - start) / step));
const lastPart = (to, start, step, count) => Math.min(count - 1, Math.floor((to - start) / step));

/** Pages in reading order, about square, filling a piece. */
function eachPage(row, piece, clip, visit) {
  const first = row.pageAt(piece.start), count = row.pageAt(piece.end - 1) + 1 - first;
  const lines = clamp(Math.round(Math.sqrt((count * piece.height) / piece.width)), 1, count);
  const height = piece.height / lines, lastLine = lastPart(clip.y + clip.height, piece.y, height, lines);
  for (let line = firstPart(clip.y, piece.y, height); line <= lastLine; line++) {
    const before = Math.floor((count * line) / lines), columns = Math.floor((count * (line + 1)) / lines) - before;
    const width = piece.width / columns, lastColumn = lastPart(clip.x + clip.width, piece.x, width, columns);
    for (let column = firstPart(clip.x, piece.x, width); column <= lastColumn; column++) {
      const page = first + before + column;
      visit(row.pageStart(page), row.pageStart(page + 1), piece.x + column * width, piece.y + line * height, width, height);
    }
  }
}

/** The slot boundary nearest to an offset, or the offset itself outside the slots. */
function nearestBoundary(row, offset) {
  const slot = row.slotAt(offset);
  if (slot < 0) return offset;
  return row.slotStart((offset - row.slotStart(slot)) * 2 > row.slotSize ? slot + 1 : slot);
}

/** The slots between two offsets, in lines that each fill the width. No slot is split. */
function eachSlotInLines(row, from, to, x, y, width, height, clip, visit) {
  const slots = Math.max(1, (to - from) / row.slotSize), bits = Math.log2(Math.floor(slots));
  // A power of two makes a plain grid.
  const lines = Number.isInteger(bits) ? 2 ** (bits >> 1) : Math.round(Math.sqrt(slots)), step = height / lines;
  const lineStart = (line) => (line === lines ? to : nearestBoundary(row, from + Math.floor(((to - from) * line) / lines)));
  const lastLine = lastPart(clip.y + clip.height, y, step, lines);
  for (let line = firstPart(clip.y, y, step); line <= lastLine; line++) {
    const start = lineStart(line), end = lineStart(line + 1), scale = width / (end - start);
    for (let at = start, next; at < end; at = next) {
      const slot = row.slotAt(at), left = x + (at - start) * scale;
      next = slot >= 0 ? row.slotStart(slot + 1) : at < row.management ? Math.min(end, row.management) : end;
      if (left > clip.x + clip.width) break;
      if (left + (next - at) * scale > clip.x) visit(at, next, left, y + line * step, (next - at) * scale, step);
    }
  }
}

/** Where slots fit a page well, each page is a square of its own, which shows what a survivor pins. */
function eachSlot(row, piece, clip, visit) {
  const { pageSize } = row;
  const fitsPage = row.slotSize * 16 <= pageSize || pageSize % (row.slotSize * 4) === 0;
  if (!row.hasChunks && (!fitsPage || row.size <= pageSize || row.lead > 0 || row.size % pageSize > 0)) {
    eachSlotInLines(row, 0, row.size, piece.x, piece.y, piece.width, piece.height, clip, visit);
    return;
  }
  eachPage(row, piece, clip, (start, end, x, y, width, height) => {
    const from = nearestBoundary(row, start), to = nearestBoundary(row, end), kept = 1 - PAGE_SEAM;
    eachSlotInLines(row, from, to, x, y, width * kept, height * kept, clip, visit);
  });
}

const WALKS = {
  slots: eachSlot,
  pages: eachPage,
  blocks: (row, piece, clip, visit) => visit(0, row.size, piece.x, piece.y, piece.width, piece.height),
};

/** What a row's cells are at a zoom, which is in pixels for each unit of the world. */
function levelOf(row, zoom) {
  const pageSide = Math.sqrt(row.pageSize) * zoom;
  if (!row.isRegular && !row.isUnused && pageSide >= 8 && Math.sqrt(row.slotSize) * zoom >= 4) return 'slots';
  return pageSide >= 3 ? 'pages' : 'blocks';
}

/** The rectangle of the cell that holds an offset, or else of the piece. */
function cellAt(row, piece, level, offset) {
  let cell = piece;
  WALKS[level](row, piece, piece, (start, end, x, y, width, height) => {
    if (start <= offset && offset < end) cell = { x, y, width, height };
  });
  return cell;
}
