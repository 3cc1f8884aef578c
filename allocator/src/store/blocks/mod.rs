//! The control blocks of one arena: which block serves a size class next, and what happens to a block
//! as it fills and empties. They are reached through the arena's lock.

pub mod block;
#[cfg(any(test, feature = "crypto"))]
mod chacha;
pub mod class_map;
#[cfg(feature = "crypto")]
pub mod crypto;
pub mod descriptor;
pub mod heap;
mod huge_pages;
mod release;
mod spare;
mod sweep;

use block::{Block, Slots};
use descriptor::{BlockId, BlockLink, State, Window};
use heap::{BlockHeap, HeapState};

use super::allowance::Usage;
use super::density::Density;
use super::entry::Entry;
use crate::base::address::{self, BLOCK_HEAPS, HEAP_COUNT};
use crate::base::field::Field;
use crate::base::size_class::{CLASS_COUNT, SizeClass};
use crate::os::{MapError, settings};

/// All zeros is valid, once `arena` is set.
#[repr(C, align(64))]
pub struct Blocks {
    /// Other threads read these on each `free`, so they keep apart from what changes often.
    pub windows: [Window; HEAP_COUNT],
    pub arena: Field<usize>,
    pub usage: Usage,
    /// The sum of the descriptors' spare pages, in bytes.
    pub spare: Field<usize>,
    pub queue: sweep::Queue,
    pub heaps: [HeapState; BLOCK_HEAPS],
    pub classes: [ClassState; CLASS_COUNT],
    densities: [Density; CLASS_COUNT],
    #[cfg(feature = "crypto")]
    pub generator: crypto::Generator,
}

#[repr(C)]
pub struct ClassState {
    /// Blocks with free slots, by `State`. The fullest serve first, so that sparse ones drain.
    pub lists: [BlockLink; 3],
    /// Bytes in all of the class's blocks.
    pub held: Field<usize>,
    #[cfg(feature = "crypto")]
    taking: crypto::Trail,
    #[cfg(feature = "crypto")]
    freeing: crypto::Trail,
}

impl Blocks {
    #[inline(always)]
    pub fn heap(&self, index: usize) -> BlockHeap<'_> {
        BlockHeap { index, window: &self.windows[index], state: &self.heaps[index] }
    }

    #[inline(always)]
    pub fn block(&self, id: BlockId) -> Block {
        self.heap(id.heap()).block(id.index())
    }

    /// The block in use that holds `address`.
    #[inline(always)]
    pub fn slots_at(&self, address: usize) -> Option<Slots> {
        let heap = address::heap_of(address);
        let window = &self.windows[heap];
        let descriptor = window.find(address).filter(|descriptor| descriptor.state().in_use())?;
        let id = BlockId::new(heap, window.index_of(address)?);
        // SAFETY: the block is in use.
        Some(unsafe { Block { id, address: address & window.block_mask.get(), descriptor }.slots() })
    }

    /// Whether the heap scan has retired the block that holds `address`.
    #[cold]
    pub fn is_retired(&self, address: usize) -> bool {
        let descriptor = self.windows[address::heap_of(address)].find(address);
        descriptor.is_some_and(|descriptor| descriptor.state() == State::Retired)
    }

    /// The fullest block of a class that has a free slot.
    #[inline(always)]
    pub fn open_block(&self, class: SizeClass) -> Option<Slots> {
        let id = self.classes[class.index()].lists.iter().find_map(BlockLink::get)?;
        // SAFETY: only blocks in use are on the lists.
        Some(unsafe { self.block(id).slots() })
    }

    /// Fills a leading part of `entries` with free slots, at least one, and calls `publish` with the
    /// length of that part each time it grows.
    #[inline]
    pub fn take(&self, class: SizeClass, entries: &[Entry], publish: impl Fn(usize)) -> Result<(), MapError> {
        let mut filled = 0;
        while filled < entries.len() {
            let slots = match self.open_block(class) {
                Some(slots) => slots,
                None if filled == 0 => self.add_block(class)?,
                None => break,
            };
            let count = slots.free_count().min(entries.len() - filled);
            let fresh = slots.take(&entries[filled..filled + count], || publish(filled + count));
            self.note_taken(&slots, count, fresh);
            filled += count;
        }
        Ok(())
    }

    /// Takes one slot, as an entry, for callers that have no supply.
    #[cfg(not(feature = "crypto"))]
    pub fn take_one(&self, class: SizeClass) -> Result<usize, MapError> {
        let entry = [Entry::new(0)];
        self.take(class, &entry, |_| ())?;
        Ok(entry[0].load(core::sync::atomic::Ordering::Relaxed))
    }

    #[inline(always)]
    fn note_taken(&self, slots: &Slots, count: usize, fresh: usize) {
        let descriptor = slots.block.descriptor;
        descriptor.taken.update(|taken| taken + count as u32);
        self.usage.used.add(count * slots.class.size());
        self.usage.touched.add(fresh);
        self.relist(slots);
    }

    /// Moves a block to the list that suits its fullness, and counts its spare pages anew.
    #[inline(always)]
    pub fn relist(&self, slots: &Slots) {
        let descriptor = slots.block.descriptor;
        let (total, taken, old) = (slots.shape.slots(), descriptor.taken.get() as usize, descriptor.state());
        let state = match taken {
            _ if taken
                >= if old == State::Full { State::Full.floor(total) } else { State::ceiling(total) } =>
            {
                State::Full
            }
            _ if taken >= State::Dense.floor(total) => State::Dense,
            _ if taken >= State::Half.floor(total) => State::Half,
            _ => State::Sparse,
        };
        if state != old {
            self.unlink(slots.block);
            self.link(slots.block, state);
        }
        descriptor.review_below.set(state.floor(total).max(taken / 2) as u32);
        self.count_spare(slots.block, slots.likely_spare_pages());
    }

    fn list(&self, block: Block, state: State) -> Option<&BlockLink> {
        self.classes[block.descriptor.class().index()]
            .lists
            .get((state as usize).wrapping_sub(State::Dense as usize))
    }

    pub fn link(&self, block: Block, state: State) {
        block.descriptor.set_state(state);
        let Some(list) = self.list(block, state) else { return };
        block.descriptor.previous.set(None);
        block.descriptor.next.set(list.get());
        if let Some(next) = list.get() {
            self.block(next).descriptor.previous.set(Some(block.id));
        }
        list.set(Some(block.id));
    }

    fn unlink(&self, block: Block) {
        let Some(list) = self.list(block, block.descriptor.state()) else { return };
        let (previous, next) = (block.descriptor.previous.get(), block.descriptor.next.get());
        previous.map_or(list, |previous| &self.block(previous).descriptor.next).set(next);
        if let Some(next) = next {
            self.block(next).descriptor.previous.set(previous);
        }
    }

    /// A block that is not resident, from that heap or, if the kernel refuses, from one of smaller blocks.
    fn fresh_block(&self, class: SizeClass, mut heap: usize) -> Result<Block, MapError> {
        let old_room = self.room();
        let block = loop {
            match self.heap(heap).take_fresh(address::heap_base(self.arena.get(), heap)) {
                Err(MapError::NoMemory) if heap > class.first_heap() => heap -= 1,
                result => break result?,
            }
        };
        if block.pages() > 1 && settings::purge_delay().is_some() {
            self.sweep_thinned_blocks();
        }
        self.choose_page_size(block, class);
        self.usage.note_new_room(self.room() - old_room);
        Ok(block)
    }

    /// Gives a class another block. One that is resident is worth having even if it is smaller than the class deserves.
    #[inline(never)]
    fn add_block(&self, class: SizeClass) -> Result<Slots, MapError> {
        let state = &self.classes[class.index()];
        let best = class.heap_for(state.held.get());
        let mut heaps = (0..=best).rev().take_while(|&heap| heap == best || class.packs_well_in(heap));
        let resident = heaps.find_map(|heap| self.heap(heap).take_resident());
        let block = resident.map_or_else(|| self.fresh_block(class, best), Ok)?;

        let descriptor = block.descriptor;
        descriptor.high_water.set(0);
        descriptor.scatter.set(0);
        descriptor.class.set(class.index() as u8);
        // SAFETY: the block is mapped, and formatted next.
        let slots = unsafe { block.slots() };
        slots.format();
        self.usage.touched.add(block.touch(0..slots.shape.header_size()));
        self.heaps[block.id.heap()].class_map.write(block.range(), Some(class));
        state.held.add(block.size());
        self.link(block, State::Sparse);
        Ok(slots)
    }

    /// Bytes in all the blocks that there have ever been.
    fn room(&self) -> usize {
        self.windows.iter().map(|window| window.size.get()).sum()
    }

    /// Takes an empty block away from its class.
    #[inline(never)]
    fn dissolve(&self, slots: &Slots) {
        self.unlink(slots.block);
        self.classes[slots.class.index()].held.subtract(slots.block.size());
        self.heap(slots.block.id.heap()).put_back(slots.block);
        self.count_spare(slots.block, slots.block.touched_pages());
    }
}
