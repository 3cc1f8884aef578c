//! ++malloc: first fit with 2-byte headers and no alignment, in a heap of fixed size.

use super::space::FreeSpace;
use super::{Extent, Placement};

const HEADER: u64 = 2;

pub struct Tiny(FreeSpace);

impl Tiny {
    pub fn new(heap_size: u64) -> Self {
        let mut space = FreeSpace::new(HEADER + 1);
        space.grow_free(heap_size);
        Self(space)
    }
}

impl Placement for Tiny {
    fn allocate(&mut self, size: u64) -> Option<Extent> {
        let size = size.max(1) + HEADER;
        let free = self.0.first_fit(0, size)?;
        Some(self.0.carve(free, size))
    }

    /// The design has no `realloc`: its users allocate, copy and free.
    fn resize(&mut self, _: Extent, _: u64) -> Option<Extent> {
        None
    }

    fn free(&mut self, block: Extent) {
        self.0.release(block);
    }

    fn heap_size(&self) -> u64 {
        self.0.heap_size()
    }
}
