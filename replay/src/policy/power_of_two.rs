//! mymalloc: powers of two from one free list in address order, and a mapping for each large block.

use super::mappings::Mappings;
use super::space::FreeSpace;
use super::{Extent, PAGE, Placement};

const HEADER: u64 = 8;
const MINIMUM: u64 = 32;
const MAPPED_FROM: u64 = 1 << 20;

fn block_size(size: u64) -> u64 {
    (size + HEADER).next_power_of_two().max(MINIMUM)
}

pub struct PowerOfTwo {
    space: FreeSpace,
    mappings: Mappings,
}

impl PowerOfTwo {
    pub fn new() -> Self {
        Self { space: FreeSpace::new(MINIMUM), mappings: Mappings::default() }
    }
}

impl Placement for PowerOfTwo {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        let rounded = block_size(size);
        if rounded >= MAPPED_FROM {
            return Some(self.mappings.map(size + HEADER));
        }
        let free =
            self.space.first_fit(0, rounded).unwrap_or_else(|| self.space.grow_free(rounded.max(PAGE)));
        Some(self.space.carve(free, rounded))
    }

    fn resize(&mut self, block: Extent, size: u64) -> Option<Extent> {
        match block_size(size) {
            _ if Mappings::holds(block) => Some(self.mappings.remap(block, size + HEADER)),
            MAPPED_FROM.. => None,
            rounded if rounded <= block.size => Some(block),
            rounded => self.space.resize(block, rounded),
        }
    }

    fn free(&mut self, block: Extent) {
        if Mappings::holds(block) {
            self.mappings.unmap(block);
        } else {
            self.space.release(block);
        }
    }

    fn heap_size(&self) -> u64 {
        self.space.heap_size() + self.mappings.0
    }
}
