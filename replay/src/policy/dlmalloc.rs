//! dlmalloc on a 64-bit machine. The free space stands for the bins; the designated victim (the rest
//! of the last chunk split for a small request) and the top chunk are in no bin.

use std::mem::{replace, take};

use super::mappings::Mappings;
use super::space::FreeSpace;
use super::{Extent, PAGE, Placement};

const MINIMUM: u64 = 32;
const SMALL_BELOW: u64 = 256;
const MAPPED_FROM: u64 = 256 << 10;

fn chunk_size(size: u64) -> u64 {
    (size + 8).next_multiple_of(16).max(MINIMUM)
}

pub struct Dlmalloc {
    bins: FreeSpace,
    victim: Extent,
    top: Extent,
    mappings: Mappings,
}

impl Dlmalloc {
    pub fn new() -> Self {
        let (victim, top, mappings) = Default::default();
        Self { bins: FreeSpace::new(MINIMUM), victim, top, mappings }
    }

    fn take_from_bins(&mut self, size: u64) -> Option<Extent> {
        let free = self.bins.best_fit(size)?;
        let victim_fits = self.victim.size >= size;
        if size >= SMALL_BELOW {
            return (!victim_fits || free.size < self.victim.size).then(|| self.bins.carve(free, size));
        }
        let (chunk, rest) = free.split(size, MINIMUM);
        if rest.size > 0 {
            if victim_fits {
                return None;
            }
            self.bins.insert(replace(&mut self.victim, rest));
        }
        self.bins.remove(free);
        Some(chunk)
    }
}

/// Extends `chunk`, which ends where `source` starts, to `size` bytes.
fn extend(chunk: Extent, source: &mut Extent, size: u64) -> Option<Extent> {
    (chunk.end() == source.start && chunk.size + source.size >= size).then(|| {
        let (chunk, rest) = chunk.join(*source).split(size, MINIMUM);
        *source = rest;
        chunk
    })
}

fn take_front(source: &mut Extent, size: u64) -> Option<Extent> {
    extend(Extent { start: source.start, size: 0 }, source, size)
}

impl Placement for Dlmalloc {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        let size = chunk_size(size);
        let found = self.take_from_bins(size).or_else(|| take_front(&mut self.victim, size));
        found.or_else(|| take_front(&mut self.top, size)).or_else(|| {
            if size >= MAPPED_FROM {
                return Some(self.mappings.map(size));
            }
            self.top.size += self.bins.grow(size.next_multiple_of(PAGE)).size;
            take_front(&mut self.top, size)
        })
    }

    fn resize(&mut self, chunk: Extent, size: u64) -> Option<Extent> {
        let size = chunk_size(size);
        if Mappings::holds(chunk) {
            return (size >= SMALL_BELOW).then(|| self.mappings.remap(chunk, size));
        }
        if size > chunk.size {
            let extended =
                extend(chunk, &mut self.top, size).or_else(|| extend(chunk, &mut self.victim, size));
            return extended.or_else(|| self.bins.resize(chunk, size));
        }
        let (chunk, rest) = chunk.split(size, MINIMUM);
        if rest.size > 0 {
            self.free(rest);
        }
        Some(chunk)
    }

    fn free(&mut self, chunk: Extent) {
        if Mappings::holds(chunk) {
            return self.mappings.unmap(chunk);
        }
        let mut free = self.bins.absorb_neighbours(chunk);
        let touches_victim =
            self.victim.size > 0 && (self.victim.end() == free.start || free.end() == self.victim.start);
        if touches_victim {
            free = free.join(take(&mut self.victim));
        }
        if free.end() == self.top.start {
            self.top = free.join(self.top);
        } else if touches_victim {
            self.victim = free;
        } else {
            self.bins.insert(free);
        }
    }

    fn heap_size(&self) -> u64 {
        self.bins.heap_size() + self.mappings.0
    }
}
