//! Giving back the free pages of control blocks, also of those that are still in use.
//!
//! A block joins the queue when one of its slots is freed, and leaves it once it has no free page
//! that may be resident.

use core::ops::Range;

use super::Blocks;
use super::block::{Block, Slots};
use super::descriptor::{BlockLink, State};
use crate::base::address::BLOCK_HEAPS;
use crate::base::bits;
use crate::base::field::Field;
use crate::front::reclaim::{Deadline, Urgency};
use crate::os::{HUGE_PAGE_SIZE, PAGE_SIZE};

/// Bounds the time that one squeeze spends on blocks that have nothing to give.
const MAX_SQUEEZED_BLOCKS: usize = 64;

#[repr(C)]
pub struct Queue {
    pub first: BlockLink,
    pub last: BlockLink,
    pub length: Field<usize>,
    /// How many of the leading blocks the current pass has yet to visit.
    pub due: Field<usize>,
}

impl Blocks {
    /// Queues a block that has just had a slot freed. The next sweep spares all of it.
    #[inline(never)]
    pub fn enqueue(&self, block: Block) {
        block.descriptor.reach.set(u16::MAX);
        self.append(block);
    }

    fn append(&self, block: Block) {
        block.descriptor.queued.set(true);
        block.descriptor.next_queued.set(None);
        let link =
            self.queue.last.get().map_or(&self.queue.first, |last| &self.block(last).descriptor.next_queued);
        link.set(Some(block.id));
        self.queue.last.set(Some(block.id));
        self.queue.length.add(1);
    }

    fn dequeue(&self) -> Option<Block> {
        let block = self.block(self.queue.first.get()?);
        self.queue.first.set(block.descriptor.next_queued.get());
        if self.queue.first.get().is_none() {
            self.queue.last.set(None);
        }
        self.queue.length.subtract(1);
        self.queue.due.update(|due| due.saturating_sub(1));
        block.descriptor.queued.set(false);
        Some(block)
    }

    pub fn begin_pass(&self) {
        self.queue.due.set(self.queue.length.get());
    }

    /// Gives back pages that have stayed free since the pass before. Returns whether the pass is complete.
    pub fn continue_pass(&self, deadline: Deadline) -> bool {
        while self.queue.due.get() > 0 {
            if deadline.has_passed() {
                return false;
            }
            self.sweep_next(Urgency::Idle);
        }
        true
    }

    /// Gives back about `wanted` bytes, oldest first, and returns how many it did.
    pub fn squeeze(&self, wanted: usize) -> usize {
        let mut purged = 0;
        for _ in 0..self.queue.length.get().min(MAX_SQUEEZED_BLOCKS + wanted / PAGE_SIZE / 16) {
            if purged < wanted {
                purged += self.sweep_next(Urgency::Growth);
            }
        }
        purged
    }

    /// Gives back every free page, including those that only a huge page made resident.
    pub fn trim(&self) -> usize {
        let mut purged = 0;
        for heap in (0..BLOCK_HEAPS).map(|index| self.heap(index)) {
            for index in 0..heap.window.blocks() {
                purged += self.sweep(heap.block(index), Urgency::Trim).0;
            }
            let tail = heap.window.size.get().next_multiple_of(PAGE_SIZE)..heap.state.region.size.get();
            if !tail.is_empty() {
                // SAFETY: no block lies there yet.
                unsafe { heap.state.region.purge(tail) };
            }
        }
        purged
    }

    pub fn unmap_unused(&self, smallest: usize, holes: &mut usize) {
        (0..BLOCK_HEAPS).rev().for_each(|heap| self.heap(heap).unmap_unused(smallest, holes));
    }

    fn sweep_next(&self, urgency: Urgency) -> usize {
        let Some(block) = self.dequeue() else { return 0 };
        let (purged, spared) = self.sweep(block, urgency);
        block.descriptor.reach.set(0);
        if spared {
            self.append(block);
        }
        purged
    }

    /// Returns the bytes given back, and whether free pages were spared for being needed lately.
    fn sweep(&self, block: Block, urgency: Urgency) -> (usize, bool) {
        let reach = if urgency == Urgency::Idle { block.descriptor.reach.get() as usize } else { 0 };
        if reach == u16::MAX as usize {
            return (0, true);
        }
        if let Some(slots) = self.slots_at(block.address) {
            if block.descriptor.taken.get() != 0 {
                return self.sweep_slots(&slots, reach, urgency);
            }
            self.dissolve(&slots);
        }
        match block.descriptor.state() {
            State::Unused if reach > 0 => (0, true),
            State::Unused => (self.sweep_unused(block, urgency), false),
            _ => (0, false),
        }
    }

    fn sweep_slots(&self, slots: &Slots, reach: usize, urgency: Urgency) -> (usize, bool) {
        let block = slots.block;
        if slots.free_count() * slots.class.size() < PAGE_SIZE {
            return (0, false);
        }
        let (free, touched, reach) = (slots.free_pages(), block.touched(), reach.min(block.pages()));
        let any_touched =
            |pages| bits::words(pages).any(|(word, bits)| free[word] & touched[word] & bits != 0);
        let heap = self.heap(block.id.heap());
        let offset = block.address - heap.window.start.get();
        let mut purged = 0;
        for run in bits::runs(reach..block.pages(), |word| free[word]) {
            let offsets = offset + run.start * PAGE_SIZE..offset + run.end * PAGE_SIZE;
            // SAFETY: every slot on these pages is free, and the header lies before them.
            if (urgency == Urgency::Trim || any_touched(run.clone())) && unsafe { heap.purge(offsets) } {
                purged += self.note_purged(block, run, urgency);
            }
        }
        (purged, any_touched(0..reach))
    }

    /// Purges an unused block, with its neighbours if they share a page, or if a whole huge page can go at once.
    fn sweep_unused(&self, block: Block, urgency: Urgency) -> usize {
        let heap = self.heap(block.id.heap());
        if block.pages() > 0 && block.touched() == [0; 4] && urgency != Urgency::Trim {
            return 0;
        }
        let may_go = |index| urgency != Urgency::Idle || heap.block(index).descriptor.reach.get() == 0;
        let huge_page = (block.size() * 8 >= HUGE_PAGE_SIZE)
            .then(|| heap.unused_group(block, HUGE_PAGE_SIZE).filter(|group| group.clone().all(may_go)));
        let Some(group) = huge_page.flatten().or_else(|| heap.unused_group(block, PAGE_SIZE)) else {
            return 0;
        };
        let offsets = heap.offsets(group.clone());
        // SAFETY: every block on these pages is unused.
        if !unsafe { heap.purge(offsets.start..offsets.end.next_multiple_of(PAGE_SIZE)) } {
            return 0;
        }
        group.map(|index| self.note_purged(heap.block(index), 0..block.pages(), urgency)).sum()
    }

    fn note_purged(&self, block: Block, pages: Range<usize>, urgency: Urgency) -> usize {
        let bytes = block.forget(pages);
        block.descriptor.squeezed.set(urgency == Urgency::Growth);
        self.usage.touched.subtract(bytes);
        bytes
    }
}
