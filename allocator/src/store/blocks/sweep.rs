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
use crate::os::region::SMALLEST_TRUNCATION;
use crate::os::{Deadline, HUGE_PAGE_SIZE, PAGE_SIZE};
use crate::store::allowance::Excess;

/// How far along the queue one call looks for unused blocks, before it cuts into blocks that are in use.
const LOOK_AHEAD: usize = 256;
const BLOCKS_SWEPT_FOR_GROWTH: usize = 4;

/// Why pages are being given back.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reason {
    /// They have not been needed since the last pass.
    Idle,
    /// The process is over its allowance.
    Excess,
    /// The program or its user asked.
    Trim,
}

/// What a sweep of one block came to.
#[derive(Default)]
struct Swept {
    bytes: usize,
    /// Free pages may still be resident, so the block stays on the queue.
    has_more: bool,
    /// The kernel kept pages, as it does if they are locked.
    was_refused: bool,
}

const SPARED: Swept = Swept { bytes: 0, has_more: true, was_refused: false };
const REFUSED: Swept = Swept { bytes: 0, has_more: true, was_refused: true };

#[repr(C)]
pub struct Queue {
    pub first: BlockLink,
    pub last: BlockLink,
    pub length: Field<usize>,
    /// How many of the leading blocks the current pass has yet to visit.
    pub due: Field<usize>,
}

impl Blocks {
    /// Queues a block that may have a free page now. The next timed sweep spares all of it.
    #[inline(never)]
    pub fn enqueue(&self, block: Block) {
        block.descriptor.reach.set(u16::MAX);
        if !block.descriptor.queued.get() {
            self.append(block);
        }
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
        self.usage.begin_pass();
        self.queue.due.set(self.queue.length.get());
    }

    /// Gives back pages that have stayed free since the pass before. Returns whether the pass is complete.
    pub fn continue_pass(&self, deadline: Deadline) -> bool {
        while self.queue.due.get() > 0 {
            let swept = self.sweep_next(|block| {
                let swept = self.sweep(block, Reason::Idle);
                block.descriptor.reach.set(0);
                swept
            });
            if (swept.bytes > 0 || self.queue.due.get().is_multiple_of(64)) && deadline.has_passed() {
                return false;
            }
        }
        true
    }

    /// Gives back about so many spare bytes, oldest first, and returns how many it did. What is cheapest goes first:
    /// whole huge pages, then whole blocks.
    pub fn give_back(&self, Excess { bytes: wanted, is_whole_pages_only }: Excess) -> usize {
        let is_unused = |block: Block| block.descriptor.state() == State::Unused;
        // Blocks of a few pages are not worth that search.
        let fills_huge_page = |block: Block| {
            is_unused(block)
                && block.size() * 32 >= HUGE_PAGE_SIZE
                && self.unused_run(block, HUGE_PAGE_SIZE, |_| true).len() * block.size() == HUGE_PAGE_SIZE
        };
        let rounds: [(&dyn Fn(Block) -> bool, usize); 3] =
            [(&fills_huge_page, LOOK_AHEAD), (&is_unused, LOOK_AHEAD), (&|_| true, usize::MAX)];
        let mut bytes = 0;
        for (is_wanted, most_blocks) in
            rounds.into_iter().take(if is_whole_pages_only { 1 } else { rounds.len() })
        {
            for _ in 0..self.queue.length.get().min(most_blocks) {
                if bytes >= wanted || self.spare.get() == 0 {
                    return bytes;
                }
                let swept = self.sweep_next(|block| match block.descriptor.spare_pages.get() {
                    1.. if is_wanted(block) => self.sweep(block, Reason::Excess),
                    _ => SPARED,
                });
                bytes += swept.bytes;
                if swept.was_refused {
                    return bytes;
                }
            }
        }
        bytes
    }

    /// For a heap that grows: looks at the next few blocks of the queue, and gives back the free pages between the
    /// survivors of any that is nearly empty. The estimate of spare pages misses those if they are under half.
    pub(super) fn sweep_thinned_blocks(&self) {
        for _ in 0..self.queue.length.get().min(BLOCKS_SWEPT_FOR_GROWTH) {
            self.sweep_next(|block| {
                match (block.descriptor.taken.get(), block.descriptor.high_water.get()) {
                    (taken @ 1.., high_water) if taken <= high_water / 16 => self.sweep(block, Reason::Trim),
                    _ => SPARED,
                }
            });
        }
    }

    /// Gives back every free page, and returns the bytes.
    pub fn trim(&self) -> usize {
        let sweep = |_| self.sweep_next(|block| self.sweep(block, Reason::Trim)).bytes;
        let bytes = (0..self.queue.length.get()).map(sweep).sum();
        if bytes >= HUGE_PAGE_SIZE {
            self.unmap_long_ends();
        }
        bytes
    }

    /// Gives back the address space and the page tables at the end of each heap, if that is long and unused.
    pub fn unmap_long_ends(&self) {
        self.unmap_unused(SMALLEST_TRUNCATION, &mut 0);
    }

    pub fn unmap_unused(&self, smallest: usize, holes: &mut usize) {
        (0..BLOCK_HEAPS).rev().for_each(|heap| self.heap(heap).unmap_unused(smallest, holes));
    }

    fn sweep_next(&self, sweep: impl FnOnce(Block) -> Swept) -> Swept {
        let Some(block) = self.dequeue() else { return Swept::default() };
        let swept = sweep(block);
        if swept.has_more {
            self.append(block);
        }
        swept
    }

    fn sweep(&self, block: Block, reason: Reason) -> Swept {
        let reach = if reason == Reason::Idle { block.descriptor.reach.get() as usize } else { 0 };
        if reach == u16::MAX as usize {
            return SPARED;
        }
        if let Some(slots) = self.slots_at(block.address) {
            if block.descriptor.taken.get() != 0 {
                return self.sweep_slots(&slots, reach, reason);
            }
            self.dissolve(&slots);
        }
        match block.descriptor.state() {
            State::Unused if reach > 0 => SPARED,
            State::Unused => self.sweep_unused(block, reason),
            _ => Swept::default(),
        }
    }

    fn sweep_slots(&self, slots: &Slots, reach: usize, reason: Reason) -> Swept {
        let block = slots.block;
        if slots.free_count() * slots.class.size() + slots.offset_of(0) < PAGE_SIZE {
            return Swept::default();
        }
        let (free, touched, reach) = (slots.free_pages(), block.touched(), reach.min(block.pages()));
        let spare_in = |pages| -> usize {
            bits::words(pages)
                .map(|(word, bits)| (free[word] & touched[word] & bits).count_ones() as usize)
                .sum()
        };
        let (spare, resident) = (spare_in(0..block.pages()), block.touched_pages());
        slots.note_pinned_pages(resident - spare);
        self.count_spare(block, 0);
        if reason == Reason::Excess && 2 * spare < resident {
            return SPARED;
        }
        let heap = self.heap(block.id.heap());
        let offset = block.address - heap.window.start.get();
        let mut swept = Swept { has_more: spare_in(0..reach) > 0, ..Swept::default() };
        for run in bits::runs(reach..block.pages(), |word| free[word]).filter(|run| spare_in(run.clone()) > 0)
        {
            // SAFETY: every slot on these pages is free, and the header lies before them.
            if !unsafe {
                heap.state.region.purge(offset + run.start * PAGE_SIZE..offset + run.end * PAGE_SIZE)
            } {
                return Swept { bytes: swept.bytes, ..REFUSED };
            }
            swept.bytes += self.note_purged(block, run);
        }
        swept
    }

    /// The unused blocks that `may_go` and that lie in one run with an unused block, within its aligned `bytes`.
    fn unused_run(&self, block: Block, bytes: usize, may_go: impl Fn(Block) -> bool) -> Range<usize> {
        let (heap, index, count) = (self.heap(block.id.heap()), block.id.index(), bytes / block.size());
        let first = index / count * count;
        let joins = |&index: &usize| {
            heap.block(index).descriptor.state() == State::Unused && may_go(heap.block(index))
        };
        let start = (first..index).rev().take_while(joins).last().unwrap_or(index);
        let end =
            (index + 1..heap.window.blocks().min(first + count)).take_while(joins).last().unwrap_or(index)
                + 1;
        // What lies beyond the last block is as good as unused.
        start..if end == heap.window.blocks() {
            end.next_multiple_of(PAGE_SIZE.div_ceil(block.size()))
        } else {
            end
        }
    }

    /// Purges an unused block, and in the same call its unused neighbours: those in its huge page or, if it is smaller
    /// than a page, in its page.
    fn sweep_unused(&self, block: Block, reason: Reason) -> Swept {
        let (heap, shares_page) = (self.heap(block.id.heap()), block.pages() == 0);
        if !shares_page && block.touched() == [0; 4] {
            return Swept::default();
        }
        let may_go =
            |other: Block| shares_page || reason != Reason::Idle || other.descriptor.reach.get() == 0;
        let run = self.unused_run(block, if shares_page { PAGE_SIZE } else { HUGE_PAGE_SIZE }, may_go);
        let offsets = heap.offsets(run.clone());
        if offsets.len() < PAGE_SIZE {
            return Swept::default();
        }
        // SAFETY: every block on these pages is unused.
        if !unsafe { heap.state.region.purge(offsets) } {
            return REFUSED;
        }
        let blocks = (run.start..run.end.min(heap.window.blocks())).map(|index| heap.block(index));
        Swept {
            bytes: blocks.map(|other| self.note_purged(other, 0..other.pages())).sum(),
            ..Swept::default()
        }
    }

    fn note_purged(&self, block: Block, pages: Range<usize>) -> usize {
        let bytes = block.forget(pages);
        self.usage.touched.subtract(bytes);
        self.count_spare(block, 0);
        bytes
    }
}
