//! Blocks that a design maps one by one, outside its heap.

use super::{Extent, PAGE};

/// The address of every mapped block: above any heap.
const START: u64 = 1 << 63;

/// The bytes that are mapped.
#[derive(Default)]
pub struct Mappings(pub u64);

impl Mappings {
    pub fn holds(block: Extent) -> bool {
        block.start == START
    }

    pub fn map(&mut self, size: u64) -> Extent {
        let size = size.next_multiple_of(PAGE);
        self.0 += size;
        Extent { start: START, size }
    }

    pub fn unmap(&mut self, block: Extent) {
        self.0 -= block.size;
    }

    pub fn remap(&mut self, block: Extent, size: u64) -> Extent {
        self.unmap(block);
        self.map(size)
    }
}
