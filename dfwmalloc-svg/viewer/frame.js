// One dump, unpacked. src/viewer/frame.rs is the other half. Offsets count from the start of a row.

const ROW_FIELDS = [
  'strip', 'sizeClass', 'high', 'low', 'packing',
  'size', 'slotSize', 'used', 'freed', 'total', 'management', 'hasResidency',
  'firstPinned', 'lastPinned',
  'liveBytes', 'usedBytes', 'pinnedBytes', 'releasableBytes', 'managementBytes',
];
/** The `heap` column of Python's pools. */
const PYTHON_HEAP = 100;
const SAMPLE_FIELDS = ['row', 'slot', 'siteHigh', 'siteLow', 'requested', 'age'];
const ONES = Uint8Array.from({ length: 256 }, (_, byte) => byte.toString(2).replaceAll('0', '').length);

class Unpacker {
  constructor(base64) {
    this.bytes = atob(base64);
    this.at = 0;
    this.pool = new Uint8Array(0);
    this.poolUsed = 0;
  }

  number() {
    for (let number = 0, weight = 1; ; weight *= 128) {
      const byte = this.bytes.charCodeAt(this.at++);
      number += (byte & 127) * weight;
      if (!(byte & 128)) return number;
    }
  }

  fields(names, target) {
    for (const name of names) target[name] = this.number();
    return target;
  }

  mask() {
    const length = this.number();
    if (this.poolUsed + length > this.pool.length) {
      this.pool = new Uint8Array(Math.max(length, 1 << 16));
      this.poolUsed = 0;
    }
    const mask = new Mask(this.pool, this.poolUsed, length);
    for (const end = this.poolUsed + length; this.poolUsed < end;) {
      const byte = this.bytes.charCodeAt(this.at++);
      let repeats = byte === 0 || byte === 255 ? this.number() : 1;
      while (repeats--) this.pool[this.poolUsed++] = byte;
    }
    return mask;
  }
}

/** Bits in a shared array, because a million arrays of their own would be slow to make. */
class Mask {
  constructor(pool, start, length) {
    this.pool = pool;
    this.start = start;
    this.bits = length * 8;
  }

  get(bit) {
    return bit < this.bits ? (this.pool[this.start + (bit >>> 3)] >> (bit & 7)) & 1 : 0;
  }

  count(from, to) {
    let count = 0;
    for (to = Math.min(to, this.bits); from < to;) {
      const taken = Math.min(8 - (from & 7), to - from);
      count += ONES[(this.pool[this.start + (from >>> 3)] >> (from & 7)) & ((1 << taken) - 1)];
      from += taken;
    }
    return count;
  }
}

class Row {
  constructor(unpacker, pageSize) {
    // Assigning by name gives every row one fast shape.
    this.strip = this.sizeClass = this.high = this.low = this.packing = 0;
    this.size = this.slotSize = this.used = this.freed = this.total = this.management = this.hasResidency = 0;
    this.firstPinned = this.lastPinned = 0;
    this.liveBytes = this.usedBytes = this.pinnedBytes = this.releasableBytes = this.managementBytes = 0;
    unpacker.fields(ROW_FIELDS, this);
    this.packing = String.fromCharCode(this.packing);
    this.usedMask = unpacker.mask();
    this.residentMask = unpacker.mask();
    /** In glibc's heap, the free pages that malloc_trim would leave. */
    this.keptMask = this.hasChunks ? unpacker.mask() : null;
    this.pageSize = pageSize;
    /** The bytes of its first page that lie before it. */
    this.lead = this.low % pageSize;
    /** Where it starts in its strip, and how many of its bytes are drawn. The layout sets them. */
    this.place = this.span = 0;
    /** That of its strip. The layout sets it too. */
    this.heap = 0;
    /** Sampled allocations by slot. */
    this.samples = null;
  }

  get address() { return (BigInt(this.high) << 32n) + BigInt(this.low); }
  get waste() { return this.pinnedBytes + this.releasableBytes; }
  get resident() { return this.usedBytes + this.waste + this.managementBytes; }
  get isRegular() { return this.packing === 'R'; }
  get isPool() { return this.heap === PYTHON_HEAP; }
  get hasChunks() { return this.packing === 'G'; }
  /** Whether it is drawn as part of a line, and not as a square. */
  get isRibbon() { return this.isRegular || this.hasChunks; }
  get isUnused() { return this.packing === 'U' || this.total === 0; }

  /** Its first page, numbered from address 0. */
  get firstPage() { return this.high * (2 ** 32 / this.pageSize) + Math.floor(this.low / this.pageSize); }

  slotStart(slot) { return this.management + slot * this.slotSize; }
  pageAt(offset) { return Math.floor((this.lead + offset) / this.pageSize); }
  pageStart(page) { return clamp(page * this.pageSize - this.lead, 0, this.size); }
  isResident(page) { return !this.hasResidency || this.residentMask.get(page) === 1; }

  /** The slot at an offset, or -1. */
  slotAt(offset) {
    const slot = Math.floor((offset - this.management) / this.slotSize);
    return slot >= 0 && slot < this.total ? slot : -1;
  }

  /** The bytes of used slots between two offsets. */
  liveIn(start, end) {
    start = Math.max(start, this.management);
    end = Math.min(end, this.slotStart(this.total));
    if (start >= end) return 0;
    const first = this.slotAt(start), last = this.slotAt(end - 1);
    return this.usedMask.count(first, last + 1) * this.slotSize
      - this.usedMask.get(first) * (start - this.slotStart(first))
      - this.usedMask.get(last) * (this.slotStart(last + 1) - end);
  }

  residentIn(start, end) {
    let bytes = 0;
    for (let page = this.pageAt(start); start < end; page++) {
      const stop = Math.min(end, this.pageStart(page + 1));
      if (this.isResident(page)) bytes += stop - start;
      start = stop;
    }
    return bytes;
  }

  /** Fills `layers` with the whole row's bytes, in the order of LAYERS. */
  wholeLayers(layers) {
    layers[0] = this.usedBytes;
    layers[1] = this.managementBytes;
    layers[2] = this.pinnedBytes;
    layers[3] = this.releasableBytes;
    layers[4] = this.liveBytes - this.usedBytes;
    layers[5] = this.size - this.resident - layers[4];
    return layers;
  }

  /** The same for one page, by the rule of the analysis crate. The pages of a row add up to the row. */
  pageLayers(page, layers) {
    const start = this.pageStart(page), end = this.pageStart(page + 1), live = this.liveIn(start, end);
    layers[0] = layers[1] = layers[2] = layers[3] = layers[4] = layers[5] = 0;
    if (!this.isResident(page)) {
      layers[4] = live;
      layers[5] = end - start - live;
    } else if (live > 0 || this.releasableBytes === 0 || this.keptMask?.get(page)
      || (this.used > 0 && start < this.management)
      || (start === 0 && this.firstPinned) || (end === this.size && this.lastPinned)) {
      const inSlots = Math.max(0, Math.min(end, this.slotStart(this.total)) - Math.max(start, this.management));
      layers[0] = live;
      layers[1] = this.used > 0 ? end - start - inSlots : 0;
      layers[2] = end - start - live - layers[1];
    } else {
      layers[3] = end - start;
    }
    return layers;
  }
}

class Frame {
  constructor(json) {
    const { packed, rows, samples, ...summary } = JSON.parse(json);
    Object.assign(this, summary);
    this.arenasById = new Map(this.arenas.map((arena) => [arena.id, arena]));
    const unpacker = new Unpacker(packed);
    /** In address order. */
    this.rows = Array.from({ length: rows }, () => new Row(unpacker, this.pageSize));
    /** The rows with a sample, by the key of its site. */
    this.siteRows = new Map();
    for (let count = 0; count < samples; count++) {
      const sample = unpacker.fields(SAMPLE_FIELDS, {}), row = this.rows[sample.row];
      sample.site = `${sample.siteHigh}:${sample.siteLow}`;
      (row.samples ??= new Map()).set(sample.slot, sample);
      if (!this.siteRows.has(sample.site)) this.siteRows.set(sample.site, new Set());
      this.siteRows.get(sample.site).add(row);
    }
  }

  /** The row that holds an address, with the offset in it, or null. */
  find(address) {
    const row = this.rows[partitionPoint(this.rows.length, (index) => this.rows[index].address <= address) - 1];
    return row && address - row.address < row.size ? { row, offset: Number(address - row.address) } : null;
  }

  /** The numbers of the pages on which an object of a type starts, and the rows that have such a page. */
  placesOf(name) {
    const pages = new Set(), rows = new Set();
    for (const [first, text] of this.types?.ranked.find((type) => type.name === name)?.pages ?? []) {
      [...BigInt(text).toString(2)].reverse().forEach((bit, index) => bit === '1' && pages.add(first + index));
    }
    for (const page of pages) {
      let at = partitionPoint(this.rows.length, (index) => this.rows[index].firstPage <= page);
      for (let row; (row = this.rows[--at]) && row.firstPage + row.pageAt(row.size - 1) >= page;) {
        if (row.used > 0) rows.add(row);
      }
    }
    return { pages, rows };
  }

  site(key) {
    return this.sites?.ranked.find((site) => site.key === key);
  }
}
