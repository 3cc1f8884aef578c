// The viewer's state, and what each command does to it.

/** Unpacked frames stay in memory until they have this many rows between them. */
const CACHED_ROWS = 500000;

class Viewer {
  constructor() {
    const shared = JSON.parse(byId('shared').textContent), map = byId('map');
    this.sources = document.querySelectorAll('script.frame');
    this.cache = new Map();
    /** The size class, site or type that is lit, the cell whose details are kept, and the point under the mouse. */
    this.choice = this.kept = this.pointer = null;
    this.panels = new Panels(shared, this);
    this.painter = new Painter(map, shared.paints);
    byId('history').hidden = !shared.history;
    byId('slider').max = this.sources.length - 1;
    this.world = new World(shared.strips, clamp((map.clientWidth || 1) / Math.max(1, map.clientHeight - 70), 0.6, 2.5));
    this.showFrame(this.sources.length - 1);
    this.panels.showScale(this.painter, 1);
    this.camera = new Camera(this.world.bounds, map.clientWidth || 1, map.clientHeight || 1);
    if (shared.address) this.search((byId('search').value = shared.address));
    this.#draw();
  }

  showFrame(index) {
    if (!this.sources[index]) return;
    if (!this.cache.has(index)) {
      if ([...this.cache.values()].reduce((sum, frame) => sum + frame.rows.length + 1000, 0) > CACHED_ROWS) this.cache.clear();
      this.cache.set(index, this.world.place(new Frame(this.sources[index].textContent)));
    }
    this.index = index;
    this.frame = this.cache.get(index);
    this.panels.showSummary(this.frame);
    if (this.sources.length > 1) this.panels.showTime(index, this.frame);
    this.#setChoice(this.choice);
    this.#keep(this.kept);
  }

  toggleHighlight(choice) {
    this.#setChoice(['site', 'sizeClass', 'type'].every((key) => choice[key] === this.choice?.[key]) ? null : choice);
  }

  #setChoice(choice) {
    const sizeClass = this.frame.classes.findIndex((entry) => entry.name === choice?.sizeClass);
    const places = choice?.type && this.frame.placesOf(choice.type);
    const rows = places?.rows ?? this.frame.siteRows.get(choice?.site);
    this.choice = choice;
    this.highlight = choice && { site: choice.site, pages: places?.pages, includes: (row) => row.sizeClass === sizeClass || !!rows?.has(row) };
    this.byWaste = null;
    this.panels.showHighlight(choice);
    this.redraw();
  }

  clear() {
    byId('search').value = '';
    this.#setChoice(null);
    this.#keep(null);
  }

  /** Shows the details of `{ address, level }` until others replace them, also in other dumps. */
  #keep(kept) {
    this.kept = kept;
    const found = kept && this.frame.find(kept.address), piece = found && this.world.pieceAt(found.row, found.offset);
    this.keptCell = piece && cellAt(found.row, piece, kept.level === 'slots' ? levelOf(found.row, Infinity) : kept.level, found.offset);
    const details = found ? describe(this.frame, this.world.strips[found.row.strip], { ...found, level: kept.level }) : [];
    if (kept && !found) details.push(`No block in this map holds ${formatAddress(kept.address)}.`);
    if (found && !piece) details.push(element('p', 'note', 'It is empty and not resident, so the map leaves it out.'));
    byId('details').replaceChildren(...details);
    if (kept) byId('details').closest('aside').scrollTop = 0;
    this.#requestDraw();
  }

  keepAt(point) {
    const hit = this.#hitAt(point);
    if (hit?.arena) return this.goToArena(hit.arena.id);
    this.#keep(hit && { address: hit.row.address + BigInt(hit.offset), level: hit.level });
  }

  /** Goes to the slot at an address. Returns whether there is one. */
  search(text) {
    const address = parseAddress(text);
    this.#keep(address === null ? null : { address, level: 'slots' });
    if (address === null && text.trim()) byId('details').textContent = 'Give a hexadecimal address, such as 0x12000000040.';
    if (this.keptCell) {
      const { x, y, width, height } = this.keptCell, side = Math.sqrt(width * height);
      const { zoom } = this.camera.framing(this.keptCell, 0.5);
      this.#flyTo({ x: x + width / 2, y: y + height / 2, zoom: Math.min(zoom, Math.max(40 / side, 0.25)) });
    }
    return !!this.keptCell;
  }

  /** Goes through the lit blocks, from the one that wastes most. */
  stepByWaste(step) {
    if (!this.byWaste) {
      const rows = this.frame.rows.filter((row) => row.span > 0 && (this.highlight?.includes(row) ?? true));
      this.byWaste = { rows: rows.sort((a, b) => b.waste - a.waste), at: -1 };
    }
    const { rows, at } = this.byWaste, row = rows[(this.byWaste.at = clamp(at + step, 0, rows.length - 1))];
    if (!row) return;
    this.#keep({ address: row.address, level: 'blocks' });
    this.#flyTo(this.camera.framing(this.keptCell, 0.8));
  }

  goToArena(id) {
    const arena = this.world.arenas.find((arena) => arena.id === id);
    if (arena) this.#flyTo(this.camera.framing({ ...arena, y: arena.y - arena.heading, height: arena.height + arena.heading }));
  }

  goToAll() {
    this.#flyTo(this.camera.framing(this.world.bounds));
  }

  #flyTo(view) {
    this.camera.flyTo(view);
    this.redraw();
  }

  zoomBy(factor, x, y) {
    this.camera.zoomBy(factor, x, y);
    this.redraw();
  }

  resize() {
    const { camera } = this, width = byId('map').clientWidth || 1, height = byId('map').clientHeight || 1;
    if (width === camera.width && height === camera.height) return;
    const showedAll = camera.goal.zoom === camera.framing(camera.bounds).zoom;
    Object.assign(camera, { width, height });
    if (showedAll) camera.flyTo(camera.framing(camera.bounds), 0);
    if (this.sources.length > 1) this.panels.showTime(this.index, this.frame);
    this.redraw();
  }

  hover(point) {
    this.pointer = point;
    this.#requestDraw();
  }

  /** The row or the folded arena at a point of the screen, with its cell, or null. */
  #hitAt(point) {
    const clip = { ...this.camera.toWorld(point.x, point.y), width: 0, height: 0 };
    const arena = this.world.arenasIn(clip).find((arena) => this.world.isFolded(arena, this.camera.zoom));
    let hit = arena ? { arena, cell: arena } : null;
    this.world.eachPieceIn(this.frame, clip, this.camera.zoom, (row, x, y, width, height, start, end) => {
      const piece = { x, y, width, height, start, end }, level = levelOf(row, this.camera.zoom);
      hit = { row, offset: 0, level: 'blocks', cell: piece };
      WALKS[level](row, piece, clip, (offset, _, x, y, width, height) => {
        hit = { row, offset, level, cell: { x, y, width, height } };
      });
    });
    return hit;
  }

  #showTooltip(hit) {
    const tooltip = byId('tooltip'), { pointer, camera } = this;
    tooltip.hidden = !hit;
    if (!hit) return;
    const { frame, world } = this;
    tooltip.replaceChildren(...(hit.arena ? describeArena(frame, hit.arena.id) : describe(frame, world.strips[hit.row.strip], hit, 8)));
    const beside = (at, size, room) => `${Math.max(0, at + 18 + size <= room ? at + 18 : at - 18 - size)}px`;
    styled(tooltip, {
      left: beside(pointer.x, tooltip.offsetWidth, camera.width),
      top: beside(pointer.y, tooltip.offsetHeight, camera.height),
    });
  }

  /** Has the tiles painted anew, and not only the outlines on them. */
  redraw() {
    this.isStale = true;
    this.#requestDraw();
  }

  #requestDraw() {
    this.request ||= requestAnimationFrame(() => this.#draw());
  }

  #draw() {
    const { world, frame, camera, painter } = this;
    cancelAnimationFrame(this.request);
    this.request = 0;
    camera.advance();
    if (this.isStale) painter.paint(world, frame, camera, this.highlight);
    this.isStale = false;
    const hit = this.pointer && this.#hitAt(this.pointer);
    painter.present(world, frame, camera, [hit?.cell, this.keptCell].filter(Boolean));
    this.panels.showScale(painter, camera.zoom);
    this.#showTooltip(hit);
    if (camera.flight) this.redraw();
  }
}

const viewer = new Viewer();
listen(viewer);
// Milliseconds from the start of loading to the first drawing, for whoever measures it.
document.body.dataset.openedMs = Math.round(performance.now());
