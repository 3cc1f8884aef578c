//! Finds what no pointer leads to: mapped chunks, and the mappings that the main arena made when `brk` failed.
//!
//! Each starts a page with a header, and the kernel joins it to its neighbours. glibc counts their bytes, which tells
//! when all have been found, and keeps the program's data from passing for more.

use std::collections::BTreeMap;
use std::ops::Range;

use dfwmalloc_protocol::dump::Unread;
use dfwmalloc_walker::{ADDRESS_LIMIT, PAGE};

use crate::arenas::{Arena, Extent};
use crate::chunks::Walker;
use crate::header::{self, Header, SMALLEST_CHUNK, word_at};
use crate::memory::{Map, Pages};
use crate::stretch::Stretch;

/// The most pages whose first bytes are looked at: 8 GiB of other memory.
const MOST_PROBES: u64 = 1 << 21;
/// The most pages that may look like the start of a stretch and turn out not to be.
const MOST_FALSE_STARTS: u64 = 1 << 12;
/// The largest alignment that a mapped chunk is expected to have.
const LARGEST_ALIGNMENT_BITS: u32 = 30;

pub struct MappedChunk {
    pub mapping: Range<u64>,
    /// What `malloc` returned.
    pub block: u64,
}

struct Search<'s, 'a, 'm> {
    walker: &'s mut Walker<'a, 'm>,
    stretches: &'s mut Vec<Stretch>,
    chunks: Vec<MappedChunk>,
    /// The end of everything that is known, by its start.
    known: BTreeMap<u64, u64>,
    mapped_bytes_left: u64,
    arena_bytes_left: u64,
    probes_left: u64,
    false_starts_left: u64,
}

/// Returns the mapped chunks in address order, and adds to the main arena's `stretches`.
pub fn search(
    walker: &mut Walker,
    map: &Map,
    arenas: &[Arena],
    stretches: &mut Vec<Stretch>,
    unread: &mut Unread,
) -> Vec<MappedChunk> {
    let heaps = arenas.iter().skip(1).flat_map(|arena| &arena.extents).map(|it| (it.start, it.reach));
    let known = heaps.chain(stretches.iter().map(|it| (it.start / PAGE * PAGE, it.end))).collect();
    let found: u64 = stretches.iter().map(|it| it.end - it.start).sum();
    let unfound = arenas[0].size.saturating_sub(found) / PAGE * PAGE;
    let counted = mapped_bytes(walker);
    let mut search = Search {
        walker,
        stretches,
        chunks: Vec::new(),
        known,
        mapped_bytes_left: counted,
        arena_bytes_left: if arenas[0].is_contiguous { 0 } else { unfound },
        probes_left: MOST_PROBES,
        false_starts_left: MOST_FALSE_STARTS,
    };
    // Small mappings first: a vast one is more likely the heap of a virtual machine.
    let mut ranges = map.anonymous.clone();
    ranges.sort_by_key(|range| range.end - range.start);
    for tries_every_page in [false, true] {
        ranges.iter().for_each(|range| search.look_through(range, tries_every_page));
    }
    // What was unmapped meanwhile is not missing.
    let unmapped = counted.saturating_sub(mapped_bytes(search.walker));
    unread.missing += search.mapped_bytes_left.saturating_sub(unmapped) + search.arena_bytes_left;
    search.chunks.sort_by_key(|chunk| chunk.mapping.start);
    search.chunks
}

fn mapped_bytes(walker: &mut Walker) -> u64 {
    let address = walker.roots.settings.mapped_bytes_address;
    word_at(&walker.memory.fetch(address..address + 8), 0).min(ADDRESS_LIMIT)
}

impl Search<'_, '_, '_> {
    fn is_over(&mut self) -> bool {
        self.mapped_bytes_left + self.arena_bytes_left == 0
            || self.probes_left == 0
            || self.walker.memory.has_given_up()
    }

    /// Without `tries_every_page`, only the likely ones: where a run of resident pages starts, or a find ends.
    fn look_through(&mut self, range: &Range<u64>, tries_every_page: bool) {
        if self.is_over() || self.known_until(range.start).is_some_and(|end| end >= range.end) {
            return;
        }
        let resident = self.walker.memory.resident(range.clone());
        let mut at = range.start;
        while let Some(run) = resident.within(&(at..range.end)).next().filter(|_| !self.is_over()) {
            let room = self.known.range(run.start..range.end).next().map_or(range.end, |(start, _)| *start);
            let end = self.known_until(run.start).or_else(|| self.claim(run.start..room, &resident));
            at = end.unwrap_or(if tries_every_page { run.start + PAGE } else { run.end.min(room) });
        }
    }

    fn known_until(&self, address: u64) -> Option<u64> {
        self.known.range(..=address).next_back().map(|(_, end)| *end).filter(|end| *end > address)
    }

    /// Takes what lies at the start of `room`, if it is glibc's, and returns its end.
    fn claim(&mut self, room: Range<u64>, resident: &Pages) -> Option<u64> {
        self.probes_left -= 1;
        let header = self.header(room.start, resident).filter(|header| header.previous_size == 0)?;
        let end = match header.is_mapped() {
            true => self.claim_chunk(&room, header, resident)?,
            false => self.claim_stretch(&room, header)?,
        };
        self.known.insert(room.start, end);
        Some(end)
    }

    fn header(&mut self, address: u64, resident: &Pages) -> Option<Header> {
        let mut bytes = [0; header::SIZE as usize];
        resident.run_end(address)?;
        self.walker.memory.read(address, &mut bytes).map(|()| Header::parse(&bytes))
    }

    fn claim_chunk(&mut self, room: &Range<u64>, first: Header, resident: &Pages) -> Option<u64> {
        let end_by = |at: u64, header: Header| {
            // Since 2.43 the size leaves out the header.
            let end = at.checked_add(header.size()).filter(|end| *end <= room.end)?;
            let fits =
                header.is_mapped() && header.previous_size == at - room.start && end > at + header::SIZE;
            (fits && matches!(end.wrapping_neg() % PAGE, 0 | header::SIZE))
                .then(|| end.next_multiple_of(PAGE))
        };
        // An aligned block has a header of its own further in, and only that one is kept up to date.
        let places = (5..=LARGEST_ALIGNMENT_BITS).map(|bits| {
            (room.start + header::SIZE + SMALLEST_CHUNK).next_multiple_of(1 << bits) - header::SIZE
        });
        let mut places = places.take_while(|at| at - room.start < first.size());
        let aligned = places.find_map(|at| Some((at, end_by(at, self.header(at, resident)?)?)));
        let (chunk, end) = aligned.or_else(|| Some((room.start, end_by(room.start, first)?)))?;
        self.mapped_bytes_left = self.mapped_bytes_left.checked_sub(end - room.start)?;
        self.chunks.push(MappedChunk { mapping: room.start..end, block: chunk + header::SIZE });
        Some(end)
    }

    fn claim_stretch(&mut self, room: &Range<u64>, first: Header) -> Option<u64> {
        let could_be = first.suits(true) && !first.follows_free_chunk() && first.size() >= SMALLEST_CHUNK;
        (could_be && self.arena_bytes_left > 0 && self.false_starts_left > 0).then_some(())?;
        let (start, end) =
            (room.start, room.end.min(room.start + self.arena_bytes_left.min(crate::SIZE_LIMIT)));
        let extent = Extent { start, first_chunk: start, end, reach: end, break_at: None };
        let Some(stretch) = self.walker.try_extent(&extent) else {
            self.false_starts_left -= 1;
            return None;
        };
        let end = stretch.end;
        self.arena_bytes_left -= end - start;
        self.stretches.push(stretch);
        Some(end)
    }
}
