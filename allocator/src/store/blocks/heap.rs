//! A heap of equal control blocks: mapping them, and keeping the unused ones in address order.

use core::ops::Range;

use super::block::Block;
use super::class_map::ClassMap;
use super::descriptor::{BlockId, BlockLink, Descriptor, State, Window, descriptor_at};
use crate::base::address::{block_bits, block_size};
use crate::base::field::Field;
use crate::os::region::Region;
use crate::os::{MapError, PAGE_SIZE};

/// What a heap keeps beside its window. All zeros is an empty heap.
#[repr(C)]
pub struct HeapState {
    pub region: Region,
    pub class_map: ClassMap,
    /// Roots of two pairing heaps of unused and unmapped blocks. A block joins the first, and moves to the second when
    /// it is found to have no resident page.
    pub unused: [BlockLink; 2],
    pub in_use: Field<u32>,
}

/// One heap of a locked arena.
#[derive(Clone, Copy)]
pub struct BlockHeap<'a> {
    pub index: usize,
    pub window: &'a Window,
    pub state: &'a HeapState,
}

impl BlockHeap<'_> {
    #[inline(always)]
    pub fn block(&self, index: usize) -> Block {
        let (start, offset) = (self.window.start.get(), index << block_bits(self.index));
        assert!(offset < self.window.size.get());
        // SAFETY: the window covers the block.
        let descriptor = unsafe { descriptor_at(start, index) };
        Block { id: BlockId::new(self.index, index), address: start + offset, descriptor }
    }

    pub fn offsets(&self, blocks: Range<usize>) -> Range<usize> {
        blocks.start << block_bits(self.index)..blocks.end << block_bits(self.index)
    }

    /// Takes the unused block with the lowest address among those that are still resident.
    pub fn take_resident(&self) -> Option<Block> {
        let [recent, purged] = &self.state.unused;
        loop {
            let block = self.pop(recent)?;
            if block.descriptor.state() == State::Unused && block.touched() != [0; 4] {
                self.state.in_use.update(|count| count + 1);
                return Some(block);
            }
            self.push(purged, block);
        }
    }

    /// Takes the lowest of the others, or a new one. `base` is where the heap's range begins.
    pub fn take_fresh(&self, base: usize) -> Result<Block, MapError> {
        let block = loop {
            let Some(block) = self.state.unused.iter().find_map(|root| self.pop(root)) else {
                break self.add_block(base)?;
            };
            match self.map_again(block, base) {
                Ok(()) => break block,
                Err(MapError::Blocked) => block.descriptor.set_state(State::Foreign),
                Err(MapError::NoMemory) => {
                    self.push_unused(block);
                    return Err(MapError::NoMemory);
                }
            }
        };
        self.state.in_use.update(|count| count + 1);
        Ok(block)
    }

    pub fn put_back(&self, block: Block) {
        self.state.in_use.update(|count| count - 1);
        self.mark_unused(block);
    }

    pub fn mark_unused(&self, block: Block) {
        self.state.class_map.write(block.range(), None);
        block.descriptor.set_state(State::Unused);
        self.push_unused(block);
    }

    /// Gives the next block its descriptor.
    pub fn add_block(&self, base: usize) -> Result<Block, MapError> {
        let index = self.window.blocks();
        self.map_through(index, base)?;
        self.state.class_map.cover(self.state.region.addresses(self.offsets(0..index + 1)))?;
        self.window.cover(self.index, self.state.region.start.get(), index + 1);
        Ok(self.block(index))
    }

    /// Extends the mapping until it holds a block.
    pub fn map_through(&self, index: usize, base: usize) -> Result<(), MapError> {
        let (region, bits) = (&self.state.region, block_bits(self.index));
        let old_size = region.size.get();
        if (index + 1) << bits > old_size {
            region.grow(base, (index + 1) << bits, |size| (size >> bits) * size_of::<Descriptor>())?;
            for index in old_size >> bits..self.window.blocks().min(region.size.get() >> bits) {
                // A block whose range was taken for a while has left the unused ones.
                if self.block(index).descriptor.state() == State::Foreign {
                    self.push_unused(self.block(index));
                }
                self.block(index).descriptor.set_state(State::Unused);
            }
        }
        Ok(())
    }

    fn map_again(&self, block: Block, base: usize) -> Result<(), MapError> {
        match block.descriptor.state() {
            State::Unmapped
                if block.address < self.state.region.addresses(0..self.state.region.size.get()).end =>
            {
                self.state.region.fill_hole(self.offsets(block.id.index()..block.id.index() + 1))
            }
            State::Unmapped => self.map_through(block.id.index(), base),
            _ => Ok(()),
        }
    }

    /// Unmaps each run of unused, purged blocks of at least `smallest` bytes: the one that ends the
    /// heap, and at most `holes` others.
    pub fn unmap_unused(&self, smallest: usize, holes: &mut usize) {
        let region = &self.state.region;
        let mapped = self.window.blocks().min(region.size.get() >> block_bits(self.index));
        let is_spare = |index: usize| {
            let block = self.block(index);
            block.descriptor.state() == State::Unused && block.touched() == [0; 4]
        };
        let mut end = mapped;
        while block_size(self.index) >= PAGE_SIZE && end > 0 && (end == mapped || *holes > 0) {
            let start = (0..end).rev().take_while(|&index| is_spare(index)).last().unwrap_or(end);
            let mut offsets = self.offsets(start..end);
            if end == mapped {
                offsets.end = region.size.get();
            }
            // SAFETY: the blocks are unused, and nothing lies in the mapping after the last block.
            if start < end && offsets.len() >= smallest && unsafe { region.unmap(offsets) } {
                (start..end).for_each(|index| self.block(index).descriptor.set_state(State::Unmapped));
                *holes -= usize::from(end != mapped);
            }
            end = start.saturating_sub(1);
        }
    }

    fn descriptor(&self, id: BlockId) -> &'static Descriptor {
        self.block(id.index()).descriptor
    }

    /// Joins two pairing heaps.
    fn meld(&self, one: BlockId, other: Option<BlockId>) -> BlockId {
        let Some(other) = other else { return one };
        let (parent, child) = (one.min(other), one.max(other));
        self.descriptor(child).next.set(self.descriptor(parent).previous.get());
        self.descriptor(parent).previous.set(Some(child));
        parent
    }

    pub fn push_unused(&self, block: Block) {
        self.push(&self.state.unused[0], block);
    }

    fn push(&self, root: &BlockLink, block: Block) {
        block.descriptor.previous.set(None);
        root.set(Some(self.meld(block.id, root.get())));
    }

    fn pop(&self, root: &BlockLink) -> Option<Block> {
        let lowest = self.block(root.get()?.index());
        // Pair the children from first to last, then join the pairs from last to first.
        let (mut children, mut pairs) = (lowest.descriptor.previous.get(), None);
        while let Some(first) = children {
            let second = self.descriptor(first).next.get();
            children = second.and_then(|second| self.descriptor(second).next.get());
            let pair = self.meld(first, second);
            self.descriptor(pair).next.set(pairs);
            pairs = Some(pair);
        }
        root.set(None);
        while let Some(pair) = pairs {
            pairs = self.descriptor(pair).next.get();
            root.set(Some(self.meld(pair, root.get())));
        }
        Some(lowest)
    }
}
