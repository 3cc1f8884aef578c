//! Adds up the resident bytes of each part and of each mapping, leaving out the heap's.

use std::cmp::Reverse;
use std::collections::HashMap;

use dfwmalloc_protocol::dump::{Accounting, Mapped, Part};

use super::claims::{self, Claims, Heap, Owner};
use super::regions::{Region, resident_in};
use super::runtimes;
use crate::capture::subject::Subject;

/// So many of each part's mappings are listed, from this size on.
const LISTED: usize = 8;
const SMALLEST_LISTED: u64 = 64 << 10;

pub fn add(accounting: &mut Accounting, subject: &mut Subject, regions: &[Region], heap: &Heap) {
    let mut claims = Claims::default();
    heap.pages.iter().for_each(|pages| claims.add(pages.clone(), &Owner::Heap));
    claims::add_static_data(&mut claims, subject, regions);
    claims::add_thread_stacks(&mut claims, subject, regions, heap);
    runtimes::add(&mut claims, subject, regions, heap);

    let mut tally = Tally::default();
    for region in regions.iter().filter(|region| region.resident > 0) {
        let part = if region.is_shared_memory { Part::SharedMemory } else { Part::FilePages };
        let name = runtimes::name_of(region);
        tally.add(part, name, region, region.resident.saturating_sub(region.anonymous));
        let in_heap = add_anonymous(&mut tally, subject, region, &claims, heap);
        accounting.lazy_free += region.lazy_free;
        accounting.lazy_free_in_heap += region.lazy_free.min(in_heap);
    }
    // The allocator's tables are not rows, and only their sum is known.
    let mappings = tally.parts.entry(Part::Mappings).or_default();
    *mappings = mappings.saturating_sub(heap.overhead);
    // A live process has the kernel's own totals for the others, and a core lacks the file pages.
    let known = Part::ANONYMOUS.into_iter().chain([Part::SharedMemory]);
    accounting.parts = known.map(|part| (part, tally.parts.get(&part).copied().unwrap_or(0))).collect();
    accounting.mappings = tally.largest();
}

/// Returns the bytes that are the heap's.
fn add_anonymous(
    tally: &mut Tally,
    subject: &mut Subject,
    region: &Region,
    claims: &Claims,
    heap: &Heap,
) -> u64 {
    let (pieces, mut rest) = (claims.cut(&region.addresses), region.anonymous);
    for (piece, owner) in pieces.iter().filter(|(_, owner)| *owner != Some(&Owner::Heap)) {
        let is_whole = pieces.len() == 1 || rest == 0;
        let bytes = if is_whole { rest } else { rest.min(resident_in(subject.source, piece)) };
        rest -= bytes;
        match owner {
            Some(Owner::Outside(part, name)) => tally.add(*part, name, region, bytes),
            _ if region.name.is_empty() && heap.may_have_tables_at(piece.start) => {
                *tally.parts.entry(Part::Mappings).or_default() += bytes;
            }
            _ => tally.add(Part::Mappings, &region.name, region, bytes),
        }
    }
    rest
}

#[derive(Default)]
struct Tally {
    parts: HashMap<Part, u64>,
    /// By part, name and, where there is no name, length: the resident bytes of each mapping, by its start.
    groups: HashMap<(Part, String, u64), HashMap<u64, u64>>,
}

impl Tally {
    fn add(&mut self, part: Part, name: &str, region: &Region, bytes: u64) {
        if bytes > 0 {
            *self.parts.entry(part).or_default() += bytes;
            let length = if name.is_empty() { region.len() } else { 0 };
            let group = self.groups.entry((part, name.into(), length)).or_default();
            *group.entry(region.addresses.start).or_default() += bytes;
        }
    }

    fn largest(self) -> Vec<Mapped> {
        let groups = self.groups.into_iter().map(|((part, name, _), mappings)| {
            let largest = mappings.iter().max_by_key(|&(&address, &bytes)| (bytes, address));
            let address = largest.map_or(0, |(&address, _)| address);
            Mapped { part, bytes: mappings.values().sum(), count: mappings.len() as u64, address, name }
        });
        // One that exceeds its whole part is a table of the allocator.
        let is_listed =
            |it: &Mapped| (SMALLEST_LISTED..=self.parts[&it.part] + SMALLEST_LISTED).contains(&it.bytes);
        let mut all = Vec::from_iter(groups.filter(is_listed));
        all.sort_by_key(|it| (it.part, Reverse(it.bytes), it.address));
        all.chunk_by(|a, b| a.part == b.part).flat_map(|part| part.iter().take(LISTED).cloned()).collect()
    }
}
