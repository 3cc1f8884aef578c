// Everything around the map: figures, lists, details, legend and timeline.

/** The longest list of size classes or arenas. */
const LIST_LIMIT = 300;
const SLOT_STATES = ['management', 'used', 'freed', 'never used'];

class Panels {
  constructor(shared, viewer) {
    this.shared = shared;
    this.viewer = viewer;
    this.paints = Object.fromEntries(shared.paints.map((paint) => [paint.name, paint]));
  }

  #key(name, text = this.paints[name].label) {
    const { colour, hatched } = this.paints[name], ground = this.paints.absent.colour;
    const stripes = `repeating-linear-gradient(${name === 'unused' ? 135 : 45}deg, ${colour} 0 2px, ${ground} 2px 4px)`;
    return element('li', '', styled(element('i'), { background: hatched ? stripes : colour }), text);
  }

  showSummary(frame) {
    document.title = byId('title').title = frame.title;
    for (const id of ['title', 'subtitle', 'finding']) byId(id).textContent = frame[id];
    for (const id of ['resident', 'used', 'waste']) byId(id).textContent = formatBytes(frame[id]);
    const parts = frame.ledger.filter(([, bytes]) => bytes > 0);
    const part = ([name, bytes]) => styled(element('i'), { flex: `${bytes} 0 0`, background: this.paints[name].colour });
    byId('ledger').replaceChildren(...parts.map(part));
    const key = ([name, bytes]) => this.#key(name, `${this.paints[name].label} ${formatBytes(bytes)}`);
    byId('ledger-legend').replaceChildren(...parts.map(key));
    const { selection, history } = this.shared;
    const caveats = [...frame.caveats, ...(history?.caveats ?? []), ...(selection ? [`The map has only ${selection}.`] : [])];
    byId('caveats').replaceChildren(...caveats.map((text) => element('p', '', text)));
    byId('classes').previousElementSibling.textContent = `${frame.isGlibc ? 'Chunk sizes' : 'Size classes'} by waste`;
    this.#list('classes', frame.classes, (entry) => this.#classEntry(entry));
    this.#list('arenas', frame.arenas, (arena) => this.#entry(arena.name, arena.waste, () => this.viewer.goToArena(arena.id)));
    this.#showTypes(frame.types);
    this.#showSites(frame.sites);
  }

  #list(id, items, makeEntry, count = items.length) {
    const shown = items.slice(0, LIST_LIMIT), left = count - shown.length;
    const more = left > 0 ? [element('p', 'note', `and ${formatCount(left)} more`)] : [];
    byId(id).replaceChildren(...shown.map(makeEntry), ...more);
  }

  #entry(name, bytes, onclick, ...middle) {
    const entry = element('button', 'entry', element('span', 'name', name), ...middle, element('span', 'bytes', formatBytes(bytes)));
    return Object.assign(entry, { title: name, onclick });
  }

  #classEntry({ name, waste, resident, blocks, hasRows, bars }) {
    const tallest = Math.max(1, ...bars.map((layers) => layers.reduce((sum, bytes) => sum + bytes)));
    const part = (bytes, layer) => styled(element('i'), { height: `${(16 * bytes) / tallest}px`, background: this.paints[LAYERS[layer]].colour });
    const histogram = element('span', 'histogram', ...bars.map((layers) => element('span', '', ...layers.map(part))));
    const entry = this.#entry(name, waste, () => this.viewer.toggleHighlight({ sizeClass: name }), histogram);
    entry.title = `${formatBytes(waste)} wasted of ${formatBytes(resident)} resident. The bars are the resident bytes of its ${blocks}, from empty to full.`;
    // glibc mixes sizes, and a dump does not say where each lies.
    if (hasRows) entry.dataset.key = name;
    else entry.disabled = true;
    return entry;
  }

  #showTypes(types) {
    byId('types-panel').hidden = !types;
    this.#list('types', types?.ranked ?? [], ({ name, pinned, summary }) => {
      const entry = this.#entry(name, pinned, () => this.viewer.toggleHighlight({ type: name }));
      entry.dataset.key = name;
      return element('div', '', entry, Object.assign(element('div', 'note', summary), { hidden: true }));
    }, types?.count ?? 0);
    if (types) byId('types').append(element('p', 'note', `Blocks with no name: ${formatBytes(types.unnamed)}`));
  }

  #showSites(sites) {
    byId('sites-panel').hidden = !sites;
    this.#list('sites', sites?.ranked ?? [], ({ key, name, pinned, frames, summary }) => {
      const entry = this.#entry(name, pinned, () => this.viewer.toggleHighlight({ site: key }));
      entry.dataset.key = key;
      const note = `${summary} Blocks that hold a sample are lit; its sampled slots are outlined.`;
      return element('div', '', entry, Object.assign(element('div', 'note', note, stackList(frames)), { hidden: true }));
    }, sites?.count ?? 0);
    if (sites) byId('sites').append(element('p', 'note', `Not attributed: ${formatBytes(sites.unattributed)}`));
  }

  showHighlight(choice) {
    for (const entry of document.querySelectorAll('.entry[data-key]')) {
      const isChosen = entry.dataset.key === (choice?.site ?? choice?.type ?? choice?.sizeClass);
      entry.setAttribute('aria-pressed', isChosen);
      if (entry.closest('#sites, #types')) entry.nextSibling.hidden = !isChosen;
    }
  }

  showScale({ levels, hasCrypto }, zoom) {
    const bytes = 4 ** Math.max(1, Math.ceil(Math.log2(10 / zoom))), side = Math.round(Math.sqrt(bytes) * zoom);
    const names = ['slots', 'pages', 'blocks', 'groups', 'arenas'].filter((level) => levels.has(level)).join(', ');
    byId('scale').textContent = `Detail: ${names || 'nothing here'}. Scale: ${side} × ${side} px is ${formatRoundSize(bytes)}.`;
    if (byId('map-legend').dataset.crypto === `${hasCrypto}`) return;
    // One legend serves every level, so that the map does not change size as it zooms.
    byId('map-legend').dataset.crypto = hasCrypto;
    const crypto = element('li', '', styled(element('i'), { background: 'linear-gradient(-45deg, transparent 50%, var(--accent) 50%)' }), 'crypto');
    const { isGlibc, classes } = this.viewer.frame, hasSlots = !isGlibc || classes.some(({ name }) => name.startsWith('Python'));
    byId('map-legend').replaceChildren(
      this.#key('used'), this.#key('freed', isGlibc ? 'free; malloc_trim would leave it' : 'freed slot; free on a pinned page'),
      ...['releasable', hasSlots && 'never-used', 'management', !isGlibc && 'unused', 'untouched'].filter(Boolean).map((name) => this.#key(name)),
      this.#key('absent', 'not resident'), styled(crypto, { visibility: hasCrypto ? 'visible' : 'hidden' }));
  }

  /** The ledger of every dump as stacked areas, with a line at the one that is shown. */
  showTime(index, frame) {
    const { ledgers, verdict } = this.shared.history, canvas = byId('timeline'), context = canvas.getContext('2d');
    byId('moment').textContent = `Dump ${index + 1} of ${ledgers.length}${frame.time ? `, ${frame.time}` : ''}.`;
    byId('verdict').textContent = byId('verdict').title = verdict;
    byId('slider').value = index;
    const width = (canvas.width = canvas.clientWidth * devicePixelRatio), height = (canvas.height = canvas.clientHeight * devicePixelRatio);
    const sum = (ledger, count) => ledger.slice(0, count).reduce((total, bytes) => total + bytes, 0);
    const peak = Math.max(1, ...ledgers.map((ledger) => sum(ledger))), x = (at) => (width * at) / (ledgers.length - 1);
    for (let layer = frame.ledger.length - 1; layer >= 0; layer--) {
      context.beginPath();
      context.moveTo(0, height);
      ledgers.forEach((ledger, at) => context.lineTo(x(at), height * (1 - sum(ledger, layer + 1) / peak)));
      context.lineTo(width, height);
      context.fillStyle = this.paints[frame.ledger[layer][0]].colour;
      context.fill();
    }
    context.fillStyle = themeColour('text');
    context.fillRect(clamp(x(index) - 1, 0, width - 2), 0, 2, height);
  }
}

/** Each frame is a function, then its file without the folders. Its tooltip has the whole. */
function stackList(frames) {
  return element('ol', 'stack', ...frames.map((frame) => {
    const [, name, place] = /^(.*) \((.*)\)$/.exec(frame) ?? [frame, frame, ''];
    return Object.assign(element('li', '', element('b', '', name), ` ${place.split('/').pop()}`), { title: frame });
  }));
}

function describeArena(frame, id) {
  const { name = `arena ${id}`, waste = 0, resident = 0 } = frame.arenasById.get(id) ?? {};
  return [element('b', '', name), element('p', '', `${formatBytes(waste)} wasted of ${formatBytes(resident)} resident. Click to open it.`)];
}

/** What is at an offset of a row. `level` says whether that offset stands for a slot, a page or the block. */
function describeCell(frame, row, offset, level) {
  const at = (start) => formatAddress(row.address + BigInt(start));
  const page = row.pageAt(offset), slot = row.slotAt(offset), absent = row.isResident(page) ? '' : ', not resident';
  if (level === 'pages') {
    const [used, , pinned, releasable] = row.pageLayers(page, []);
    const state = absent || (releasable ? ', releasable' : `, ${formatBytes(used)} used, ${formatBytes(pinned)} pinned`);
    return `Page at ${at(row.pageStart(page))}${state}`;
  }
  if (row.hasChunks && level === 'blocks') return `Heap at ${at(0)}`;
  if (row.hasChunks && slot >= 0) return `16 bytes of a ${row.usedMask.get(slot) ? 'used' : 'free'} chunk at ${at(row.slotStart(slot))}${absent}`;
  if (row.isRegular && frame.isGlibc) return `Mapped chunk at ${at(0)}`;
  if (row.isRegular) return `${row.used ? 'Regular allocation' : 'Free gap'} at ${at(0)}`;
  if (row.isUnused) return `Unused block at ${at(0)}`;
  if (level === 'blocks') return `Control block at ${at(0)}`;
  if (slot < 0) return `Management bytes at ${at(offset < row.management ? 0 : row.slotStart(row.total))}`;
  const start = row.slotStart(slot), resident = row.residentIn(start, start + row.slotSize);
  const residency = resident === row.slotSize ? '' : resident ? ', partly resident' : ', not resident';
  return `Slot ${slot} at ${at(start)}: ${SLOT_STATES[slotState(row, slot)]}${residency}`;
}

/** A heading, the row's fields by their names in the dump, and the stack of a sampled slot. */
function describe(frame, strip, { row, offset, level }, stackLimit) {
  const fields = [
    ['arena', frame.arenasById.get(strip.arena).name.replace('arena ', '')],
    ['heap', strip.heap],
    ['cb', formatAddress(row.address)],
    ['size', formatRoundSize(row.size)],
    ['n', `${formatCount(row.slotSize)} B`],
    ['slots', `${formatCount(row.used)} used, ${formatCount(row.freed)} freed, ${formatCount(row.total)} total`],
    ['mgmnt', `${formatCount(row.management)} B`],
    ['packing', { C: 'C (crypto)', G: 'G (glibc)' }[row.packing] ?? row.packing],
    ['resident', formatBytes(row.resident)],
    ['wasted', `${formatBytes(row.waste)}, of which ${formatBytes(row.pinnedBytes)} pinned`],
  ];
  const sample = (level === 'slots' || row.isRegular) && row.samples?.get(row.isRegular ? 0 : row.slotAt(offset));
  if (sample) fields.push(['sample', `${formatCount(sample.requested)} B requested, ${(sample.age / 1000).toFixed(1)} s old`]);
  const list = element('dl', 'fields', ...fields.flatMap(([name, value]) => [element('dt', '', name), element('dd', '', value)]));
  const stack = sample ? [stackList(frame.site(sample.site)?.frames.slice(0, stackLimit) ?? [])] : [];
  return [element('b', '', describeCell(frame, row, offset, level)), list, ...stack];
}
