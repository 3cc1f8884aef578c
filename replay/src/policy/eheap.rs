//! eheap: small chunks come from a donor chunk, which keeps them together, and freed chunks keep
//! their size for the next request. They merge only when the heap would otherwise grow.

use std::collections::BTreeSet;
use std::mem::take;

use super::space::FreeSpace;
use super::{Extent, PAGE, Placement};

const MINIMUM: u64 = 24;
const SMALL_BELOW: u64 = 128;
const DONOR_SIZE: u64 = 1024;

fn chunk_size(size: u64) -> u64 {
    (size + 8).next_multiple_of(8).max(MINIMUM)
}

pub struct Eheap {
    bins: FreeSpace,
    donor: Extent,
    /// The starts of the free chunks that may have free neighbours.
    unmerged: BTreeSet<u64>,
}

impl Eheap {
    pub fn new() -> Self {
        Self { bins: FreeSpace::new(MINIMUM), donor: Extent::default(), unmerged: BTreeSet::new() }
    }

    fn take_from_bins(&mut self, size: u64) -> Option<Extent> {
        let free = self.bins.best_fit(size)?;
        let chunk = self.bins.carve(free, size);
        if self.unmerged.remove(&chunk.start) && chunk != free {
            self.unmerged.insert(chunk.end());
        }
        Some(chunk)
    }

    fn merge(&mut self) {
        for start in take(&mut self.unmerged) {
            let Some(mut free) = self.bins.at(start) else { continue };
            self.bins.remove(free);
            free = self.bins.absorb_neighbours(free);
            self.bins.insert(free);
        }
    }

    fn merge_or_grow(&mut self, size: u64) -> Extent {
        self.merge();
        let free = self.bins.best_fit(size).unwrap_or_else(|| self.bins.grow_free(size.max(PAGE)));
        self.bins.carve(free, size)
    }

    fn take_from_donor(&mut self, size: u64) -> Extent {
        let chunk;
        (chunk, self.donor) = self.donor.split(size, MINIMUM);
        chunk
    }
}

impl Placement for Eheap {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        let size = chunk_size(size);
        if size >= SMALL_BELOW {
            return self.take_from_bins(size).or_else(|| Some(self.merge_or_grow(size)));
        }
        let best = self.bins.best_fit(size).map(|free| free.size);
        if self.donor.size < size && best.is_none_or(|best| best >= DONOR_SIZE) {
            let spent = take(&mut self.donor);
            self.free(spent);
            self.donor = self.take_from_bins(DONOR_SIZE).unwrap_or_else(|| self.merge_or_grow(DONOR_SIZE));
        }
        if best != Some(size) && self.donor.size >= size {
            return Some(self.take_from_donor(size));
        }
        self.take_from_bins(size)
    }

    fn resize(&mut self, chunk: Extent, size: u64) -> Option<Extent> {
        let resized = self.bins.resize(chunk, chunk_size(size))?;
        self.unmerged.remove(&chunk.end());
        self.unmerged.extend(self.bins.at(resized.end()).map(|rest| rest.start));
        Some(resized)
    }

    fn free(&mut self, chunk: Extent) {
        if chunk.size > 0 {
            self.bins.insert(chunk);
            self.unmerged.insert(chunk.start);
        }
    }

    fn heap_size(&self) -> u64 {
        self.bins.heap_size()
    }
}
