//! How many pages of a control block could go back to the kernel.
//!
//! Counting them at each `free` would be too slow, so a block in use has an estimate, which is renewed whenever its
//! taken slots have halved. It first assumes that they lie together. A sweep that finds them scattered corrects it.

use super::Blocks;
use super::block::{Block, Slots};
use crate::os::PAGE_SIZE;

/// Slots of 8 bytes that each pin two pages.
const MOST_SCATTER: u32 = 10;

impl Slots {
    /// Zero unless that is at least half of the pages that the block has used: a few are not worth a system call each.
    #[inline(always)]
    pub fn likely_spare_pages(&self) -> usize {
        let descriptor = self.block.descriptor;
        let (taken, high_water) = (descriptor.taken.get() as usize, descriptor.high_water.get() as usize);
        if 2 * taken > high_water {
            descriptor.scatter.set(0);
            return 0;
        }
        let pinned = ((taken * self.class.size()) << (descriptor.scatter.get() % 16)).div_ceil(PAGE_SIZE) + 1;
        let resident = self.block.touched_pages().min(self.offset_of(high_water) / PAGE_SIZE);
        if 2 * pinned <= resident { resident - pinned } else { 0 }
    }

    /// Records how many pages a sweep found pinned.
    pub fn note_pinned_pages(&self, pages: usize) {
        let in_slots = self.block.descriptor.taken.get() as usize * self.class.size();
        let scatter = (pages * PAGE_SIZE).div_ceil(in_slots.max(1)).next_power_of_two().ilog2();
        self.block.descriptor.scatter.set(scatter.min(MOST_SCATTER) as u8);
    }
}

impl Blocks {
    /// Sets a block's share of the arena's spare bytes.
    #[inline(always)]
    pub fn count_spare(&self, block: Block, pages: usize) {
        let counted = block.descriptor.spare_pages.get() as usize;
        if pages != counted {
            debug_assert!(pages <= block.pages() && counted * PAGE_SIZE <= self.spare.get());
            block.descriptor.spare_pages.set(pages as u16);
            self.spare.update(|spare| spare + pages * PAGE_SIZE - counted * PAGE_SIZE);
        }
    }
}
