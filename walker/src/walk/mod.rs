//! The walker: from the roots of the metadata to the rows of a dump.
//!
//! It takes no lock, and trusts nothing that it reads: other threads may be at work, and a core may be
//! damaged. Every row agrees with itself, and a slot that does not change during the walk is reported exactly.

mod batch;
mod blocks;
mod caches;
mod huge;
mod regular;
mod sites;

use core::ops::Range;

use dfwmalloc_protocol::writer::{Block, Sink, Writer};

use crate::layout::{Description, Layout, Place, Roots};
use crate::residency::Residency;
use crate::source::{ADDRESS_LIMIT, PAGE, Source, THREAD_NAME_SIZE};
use batch::Batch;
use sites::Sites;

/// The memory that a walk needs, whatever the size of the heap: about 2 MB. All zeros is valid.
pub struct Scratch {
    output: [u8; 64 << 10],
    copy: [u8; 16 << 10],
    residency: Residency,
    batch: Batch,
    sites: Sites,
}

/// How a walk went.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// Whether the sink took a whole dump.
    pub is_whole: bool,
    /// Whether the thread caches were damaged. Free slots may then count as used, so the dump has no end line.
    pub lost_caches: bool,
}

/// Writes a dump of the heap that `description` was found in.
pub fn write_dump(
    description: &Description,
    source: &mut dyn Source,
    scratch: &mut Scratch,
    sink: Sink,
) -> Outcome {
    write(&description.layout, description.roots, source, scratch, sink)
}

/// Like [`write_dump`], for a library that has its own layout and roots at hand.
pub fn write(
    layout: &Layout,
    roots: Roots,
    source: &mut dyn Source,
    scratch: &mut Scratch,
    sink: Sink,
) -> Outcome {
    let Scratch { output, copy, residency, batch, sites } = scratch;
    let writer = Writer::new(output, sink);
    batch.clear();
    Walker {
        layout,
        roots,
        source,
        writer,
        copy,
        residency,
        batch,
        sites,
        overhead: 0,
        skipped: 0,
        lost_caches: false,
    }
    .run()
}

struct Walker<'a> {
    layout: &'a Layout,
    roots: Roots,
    source: &'a mut dyn Source,
    writer: Writer<'a>,
    copy: &'a mut [u8; 16 << 10],
    residency: &'a mut Residency,
    batch: &'a mut Batch,
    sites: &'a mut Sites,
    overhead: u64,
    skipped: u64,
    lost_caches: bool,
}

/// A heap's mapping, known to lie within the heap's range.
#[derive(Clone, Copy)]
struct Region {
    start: u64,
    size: u64,
    table_size: u64,
}

impl Walker<'_> {
    fn run(mut self) -> Outcome {
        self.source.describe(&mut self.writer, self.copy);
        self.writer.note("page_size").number(PAGE);
        self.writer
            .note("library")
            .text(self.layout.library.split(|byte| *byte == 0).next().unwrap_or_default());
        self.write_threads();
        self.begin_sites();
        self.writer.header();
        // The tool learns at once that its call has arrived.
        self.writer.flush();

        self.for_each_arena(Self::walk_block_heaps);
        self.write_batch();
        self.for_each_arena(Self::walk_regular_heap);
        self.walk_huge_allocations();
        self.for_each_cache(|walker, cache| {
            walker.count_overhead(cache..cache + u64::from(walker.layout.cache.size))
        });

        self.end_sites();

        self.writer.note("overhead").number(self.overhead);
        if self.skipped > 0 {
            self.writer.note("skipped").number(self.skipped);
        }
        let is_whole = !self.lost_caches && !self.should_stop() && self.writer.finish();
        Outcome { is_whole, lost_caches: self.lost_caches }
    }

    fn should_stop(&mut self) -> bool {
        self.writer.has_failed() || self.source.has_given_up()
    }

    /// Calls `visit` with the number and the address of each arena, in address order.
    fn for_each_arena(&mut self, visit: fn(&mut Self, u64, u64) -> Option<()>) {
        for number in 0..u64::from(self.layout.arena_count) {
            let visited = match self.number(self.roots.arenas.wrapping_add(number * 8), Place::WORD) {
                _ if self.should_stop() => return,
                Some(0) => Some(()),
                _ if !self.source.shows_arena(number) => Some(()),
                Some(arena) if arena >> self.layout.arena_shift == number => visit(self, number, arena),
                _ => None,
            };
            self.skipped += u64::from(visited.is_none());
        }
    }

    /// Reads an integer of the structure at `base`.
    fn number(&mut self, base: u64, place: Place) -> Option<u64> {
        let mut bytes = [0; 8];
        let address = base.checked_add(place.offset.into())?;
        self.source.read(address, bytes.get_mut(..place.width as usize)?).then(|| u64::from_le_bytes(bytes))
    }

    /// Reads a region, which is all zeros while its heap is unused. `None` if it is damaged.
    fn region(&mut self, address: u64, arena: u64, heap: u64) -> Option<Region> {
        let places = &self.layout.region;
        // The size is written last, and vouches for the others.
        let size = self.number(address, places.size)?;
        let (start, table_size) =
            (self.number(address, places.start)?, self.number(address, places.table_size)?);
        if start == 0 {
            return (size == 0).then_some(Region { start, size, table_size: 0 });
        }
        let base = arena << self.layout.arena_shift | heap << self.layout.heap_shift;
        let limit = (base + (1 << self.layout.heap_shift)).min(ADDRESS_LIMIT);
        let fits = start.checked_sub(table_size)? >= base && start.checked_add(size)? <= limit;
        (fits && (start | size).is_multiple_of(PAGE)).then_some(Region { start, size, table_size })
    }

    fn count_overhead(&mut self, addresses: Range<u64>) {
        self.overhead += self.residency.bytes_in(self.source, addresses);
    }

    /// Writes a regular allocation or a gap, which lies in the mapping that the residency has entered.
    fn write_extent(&mut self, arena: u64, heap: u32, addresses: Range<u64>, is_used: bool) {
        let (address, size) = (addresses.start, addresses.end - addresses.start);
        let heap = heap.into();
        let block =
            Block { arena, heap, address, size, slot_size: size, total: 1, high_water: 1, packing: b'R' };
        self.writer.row(&block, &[is_used.into()], self.residency.mask(self.source, addresses));
        self.sites.write_samples(self.source, &mut self.writer, &block, &[is_used.into()]);
    }
}
