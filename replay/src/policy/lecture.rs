//! The heap of Carnegie Mellon's malloc lecture: boundary tags and immediate merging.

use super::space::FreeSpace;
use super::{Extent, PAGE, Placement};

const TAGS: u64 = 16;
const MINIMUM: u64 = 32;

fn block_size(size: u64) -> u64 {
    (size + TAGS).next_multiple_of(16).max(MINIMUM)
}

pub enum Fit {
    First,
    Next,
    Best,
}

pub struct Lecture {
    space: FreeSpace,
    fit: Fit,
    /// Where the last search ended.
    rover: u64,
}

impl Lecture {
    pub fn new(fit: Fit) -> Self {
        Self { space: FreeSpace::new(MINIMUM), fit, rover: 0 }
    }
}

impl Placement for Lecture {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        let size = block_size(size);
        let found = match self.fit {
            Fit::First => self.space.first_fit(0, size),
            Fit::Next => self.space.first_fit(self.rover, size).or_else(|| self.space.first_fit(0, size)),
            Fit::Best => self.space.best_fit(size),
        };
        let free = found.unwrap_or_else(|| self.space.grow_free(size.max(PAGE)));
        self.rover = free.start;
        Some(self.space.carve(free, size))
    }

    fn resize(&mut self, block: Extent, size: u64) -> Option<Extent> {
        self.space.resize(block, block_size(size))
    }

    fn free(&mut self, block: Extent) {
        self.space.release(block);
    }

    fn heap_size(&self) -> u64 {
        self.space.heap_size()
    }
}

/// The same blocks in a heap that could move them to close every gap.
#[derive(Default)]
pub struct PerfectFit {
    used: u64,
    peak: u64,
}

impl Placement for PerfectFit {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        self.used += block_size(size);
        self.peak = self.peak.max(self.used);
        Some(Extent { start: 0, size: block_size(size) })
    }

    fn resize(&mut self, block: Extent, size: u64) -> Option<Extent> {
        self.free(block);
        self.allocate(size)
    }

    fn free(&mut self, block: Extent) {
        self.used -= block.size;
    }

    fn heap_size(&self) -> u64 {
        self.peak
    }
}
