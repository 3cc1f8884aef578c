//! One control block: its bitmask, and which of its pages are in use.
//!
//! ```text
//! | bitmask | summary | padding | slot 0 | slot 1 | … | last slot |
//! ```
//! A set bit means that the program or a cache holds the slot. The summary has a bit for each full
//! word of the bitmask. In both, the bits beyond the last real one are set.

use core::ops::Range;

use super::descriptor::{BlockId, Descriptor, PAGE_WORDS};
use crate::base::address::block_size;
use crate::base::bits;
use crate::store::entry::{ADDRESS_MASK, Entry, FRESH_PAGES, NEVER_USED};

use crate::base::field::Field;
use crate::base::size_class::{Shape, SizeClass};
use crate::os::PAGE_SIZE;
use crate::os::log;
use core::sync::atomic::Ordering::Relaxed;

/// A bit for each page of a block.
pub type PageMask = [u64; PAGE_WORDS];

/// A control block whose arena is locked.
#[derive(Clone, Copy)]
pub struct Block {
    pub id: BlockId,
    pub address: usize,
    pub descriptor: &'static Descriptor,
}

impl Block {
    #[inline(always)]
    pub fn size(&self) -> usize {
        block_size(self.id.heap())
    }

    pub fn range(&self) -> Range<usize> {
        self.address..self.address + self.size()
    }

    /// Zero for blocks that share a page.
    #[inline(always)]
    pub fn pages(&self) -> usize {
        self.size() / PAGE_SIZE
    }

    /// Marks the pages under a range of offsets as needed, and returns the bytes that were not resident.
    #[inline]
    pub fn touch(&self, offsets: Range<usize>) -> usize {
        let pages = offsets.start / PAGE_SIZE..offsets.end.div_ceil(PAGE_SIZE).min(self.pages());
        self.descriptor.reach.update(|reach| reach.max(pages.end as u16));
        let mut fresh = 0;
        for (word, bits) in bits::words(pages) {
            let touched = &self.descriptor.touched[word % PAGE_WORDS];
            let new = bits & !touched.get();
            if new != 0 {
                touched.update(|old| old | new);
                fresh += new.count_ones() as usize;
            }
        }
        fresh * PAGE_SIZE
    }

    /// Records that pages went back to the kernel, and returns the bytes that had been touched.
    pub fn forget(&self, pages: Range<usize>) -> usize {
        let forget_in = |(word, bits): (usize, u64)| {
            let touched = &self.descriptor.touched[word];
            let gone = touched.get() & bits;
            touched.update(|old| old & !gone);
            gone.count_ones() as usize * PAGE_SIZE
        };
        bits::words(pages).map(forget_in).sum()
    }

    pub fn touched(&self) -> PageMask {
        core::array::from_fn(|word| self.descriptor.touched[word].get())
    }

    pub fn touched_pages(&self) -> usize {
        self.touched().iter().map(|word| word.count_ones() as usize).sum()
    }

    /// The block's slots.
    ///
    /// # Safety
    /// The block is in use, or is mapped and about to be formatted.
    #[inline(always)]
    pub unsafe fn slots(self) -> Slots {
        let class = self.descriptor.class();
        let shape = class.shape(self.id.heap());
        let words = shape.slots().div_ceil(64);
        let header = self.address as *const Field<u64>;
        // SAFETY: the shape leaves room for both arrays before the first slot, so the program has no
        // pointer to them.
        let (bitmask, summary) = unsafe {
            (
                core::slice::from_raw_parts(header, words),
                core::slice::from_raw_parts(header.add(words), words.div_ceil(64)),
            )
        };
        Slots { block: self, class, shape, bitmask, summary }
    }
}

/// A control block in use.
#[derive(Clone, Copy)]
pub struct Slots {
    pub block: Block,
    pub class: SizeClass,
    pub shape: &'static Shape,
    pub bitmask: &'static [Field<u64>],
    pub summary: &'static [Field<u64>],
}

impl Slots {
    /// Marks every slot free.
    pub fn format(&self) {
        for (words, count) in [(self.bitmask, self.shape.slots()), (self.summary, self.bitmask.len())] {
            for (index, word) in words.iter().enumerate() {
                word.set(u64::MAX.checked_shl((count - index * 64) as u32).unwrap_or(0));
            }
        }
    }

    #[inline(always)]
    pub fn free_count(&self) -> usize {
        self.shape.slots() - self.block.descriptor.taken.get() as usize
    }

    #[inline(always)]
    pub fn offset_of(&self, slot: usize) -> usize {
        self.shape.first_slot as usize + slot * self.class.size()
    }

    /// Whether a taken slot starts at `address`, which lies in the block.
    pub fn is_taken(&self, address: usize) -> bool {
        let offset = address - self.block.address;
        let slot = self.shape.slot_at(offset.saturating_sub(self.offset_of(0)));
        self.offset_of(slot) == offset && self.bitmask[slot / 64].get() >> (slot % 64) & 1 != 0
    }

    /// The indices of the bitmask's words that have a free slot, lowest first.
    #[inline(always)]
    pub fn open_words(&self) -> impl Iterator<Item = usize> {
        self.summary
            .iter()
            .enumerate()
            .flat_map(|(at, full)| bits::ones(!full.get()).map(move |bit| at * 64 + bit))
    }

    /// Sets bits in one word of the bitmask, and returns the slots from the first of them to the last.
    #[inline(always)]
    pub fn set_bits(&self, word: usize, taken: u64) -> Range<usize> {
        let end = word * 64 + 64 - taken.leading_zeros() as usize;
        self.block.descriptor.high_water.update(|mark| mark.max(end as u32));
        let bits = self.bitmask[word].get() | taken;
        self.bitmask[word].set(bits);
        if bits == u64::MAX {
            self.summary[word / 64].update(|full| full | 1 << (word % 64));
        }
        word * 64 + taken.trailing_zeros() as usize..end
    }

    /// Marks the pages of taken slots as needed, and returns the bytes that were not resident.
    #[inline(always)]
    pub fn touch(&self, slots: Range<usize>) -> usize {
        if slots.is_empty() {
            0
        } else {
            self.block.touch(self.offset_of(slots.start)..self.offset_of(slots.end))
        }
    }

    /// Fills `entries` with the lowest free slots, the lowest one last, and returns the bytes of pages
    /// that they bring into use. There must be enough free slots.
    ///
    /// `publish` runs before any bit is set, so that a dump never takes these slots for the program's.
    #[inline(always)]
    pub fn take(&self, entries: &[Entry], publish: impl FnOnce()) -> usize {
        let (size, high_water) = (self.class.size(), self.block.descriptor.high_water.get() as usize);
        let entry_for = |slot| {
            (self.block.address + self.offset_of(slot)) | (usize::from(slot >= high_water) * NEVER_USED)
        };
        let (mut rest, mut last_word, mut last_bits) = (entries, 0, 0);
        for word in self.open_words() {
            let open = !self.bitmask[word].get();
            let (first, mut left) = (word * 64 + open.trailing_zeros() as usize, open);
            let run = ((open >> (first % 64)).trailing_ones() as usize).min(rest.len());
            if run >= 8 && (first >= high_water || first + run <= high_water) {
                let (below, filled) = rest.split_at(rest.len() - run);
                fill_downward(filled, entry_for(first + run - 1), size);
                (left, rest) = (open & !bits::mask(first % 64..first % 64 + run), below);
            }
            while let (true, [below @ .., entry]) = (left != 0, rest) {
                entry.store(entry_for(word * 64 + left.trailing_zeros() as usize), Relaxed);
                (left, rest) = (left & (left - 1), below);
            }
            (last_word, last_bits) = (word, open & !left);
            if rest.is_empty() {
                break;
            }
        }
        if !rest.is_empty() {
            self.damaged();
        }
        if size >= PAGE_SIZE {
            entries.iter().for_each(|entry| entry.store(self.note_fresh_pages(entry.load(Relaxed)), Relaxed));
        }
        publish();
        // Neighbouring words are marked together, so that their pages are counted once.
        let (mut fresh, mut span) = (0, 0..0);
        for word in self.open_words().take_while(|&word| word <= last_word) {
            let slots =
                self.set_bits(word, if word == last_word { last_bits } else { !self.bitmask[word].get() });
            if slots.start != span.end {
                fresh += self.touch(core::mem::replace(&mut span, slots.clone()));
            }
            span.end = slots.end;
        }
        fresh + self.touch(span)
    }

    /// Stops the program, because the bitmask has fewer free slots than the descriptor says.
    #[cold]
    pub fn damaged(self) -> ! {
        log::stop(format_args!("the control block at {:#x} was overwritten", self.block.address))
    }

    /// Adds `FRESH_PAGES` to the entry of a free slot, if that is true of it.
    #[inline]
    pub fn note_fresh_pages(&self, entry: usize) -> usize {
        let offset = (entry & ADDRESS_MASK) - self.block.address;
        let pages = offset.div_ceil(PAGE_SIZE)..(offset + self.class.size()).div_ceil(PAGE_SIZE);
        let is_clean =
            |(word, bits): (usize, u64)| self.block.descriptor.touched[word % PAGE_WORDS].get() & bits == 0;
        if self.class.size() >= PAGE_SIZE && bits::words(pages).all(is_clean) {
            entry | FRESH_PAGES
        } else {
            entry
        }
    }

    /// The pages that hold nothing but free slots and padding.
    pub fn free_pages(&self) -> PageMask {
        let mut free = [0; PAGE_WORDS];
        let first_slot = self.offset_of(0);
        // How many slots begin below an offset.
        let begun =
            |offset: usize| offset.checked_sub(first_slot + 1).map_or(0, |at| self.shape.slot_at(at) + 1);
        for page in self.shape.header_size().div_ceil(PAGE_SIZE)..self.block.pages() {
            let slots = self.shape.slot_at((page * PAGE_SIZE).saturating_sub(first_slot))
                ..begun((page + 1) * PAGE_SIZE);
            if bits::words(slots).all(|(word, bits)| self.bitmask[word].get() & bits == 0) {
                free[page / 64] |= 1 << (page % 64);
            }
        }
        free
    }
}

/// Writes `first`, `first - step` and so on to entries that no other thread writes.
#[inline(always)]
fn fill_downward(entries: &[Entry], first: usize, step: usize) {
    // SAFETY: the entries are cells above the supply's top, so nobody else uses them. As plain words they
    // can be written several at a time.
    let values = unsafe {
        core::slice::from_raw_parts_mut(entries.as_ptr().cast::<usize>().cast_mut(), entries.len())
    };
    let mut next = first;
    for value in values {
        (*value, next) = (next, next.wrapping_sub(step));
    }
}
