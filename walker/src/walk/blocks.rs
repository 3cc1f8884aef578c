//! The rows of control blocks.
//!
//! A set bit in a bitmask means that the program or a cache holds the slot. A slot that moves from one to
//! the other is in both for a moment, never in neither. So the caches are subtracted both before and after
//! the bitmasks are read, and a free slot that moves either way meanwhile still comes out free.

use dfwmalloc_protocol::writer::Block;

use super::Walker;
use super::batch::Pending;
use crate::layout::{MAX_RECORD_SIZE, Place, is_among};

/// What a descriptor says of its block.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Condition {
    InUse { slot_size: u32, slots: u32, high_water: u32 },
    Unused,
    Unmapped,
    Damaged,
}

impl Walker<'_> {
    pub(super) fn walk_block_heaps(&mut self, number: u64, arena: u64) -> Option<()> {
        self.count_overhead(arena..arena + u64::from(self.layout.arena_size));
        for heap in 0..self.layout.blocks.regions.length as u8 {
            self.skipped += u64::from(self.walk_block_heap(number, arena, heap).is_none());
        }
        Some(())
    }

    fn walk_block_heap(&mut self, number: u64, arena: u64, heap: u8) -> Option<()> {
        let layout = &self.layout.blocks;
        let block_bits = *layout.block_bits.get(usize::from(heap))? as u8;
        // Read first: the table has grown before this does.
        let covered = self.number(layout.covered.at(arena, heap.into()), Place::WORD)?;
        let region = self.region(layout.regions.at(arena, heap.into()), number, heap.into())?;
        if (covered >> block_bits) * u64::from(layout.descriptor_size) > region.table_size {
            return None;
        }
        self.count_overhead(region.start - region.table_size..region.start);
        let map_size = self.number(layout.class_map_sizes.at(arena, heap.into()), Place::WORD)?;
        let map_start = self.number(layout.class_map_starts.at(arena, heap.into()), Place::WORD)?;
        if map_start >> self.layout.arena_shift == number && map_size >> self.layout.heap_shift == 0 {
            self.count_overhead(map_start..map_start + map_size);
        }

        let (heap_start, heap_end) = (region.start, region.start + (region.size >> block_bits << block_bits));
        for address in (heap_start..heap_end).step_by(1 << block_bits) {
            let is_spare = address - heap_start >= covered;
            let mut block =
                Pending { address, heap_start, heap_end, heap, block_bits, is_spare, ..Pending::default() };
            match if is_spare { Condition::Unused } else { self.condition(&block) } {
                _ if self.should_stop() => break,
                Condition::InUse { slot_size, slots, high_water } => {
                    block = Pending { slot_size, slots, high_water, ..block };
                }
                Condition::Unused => {}
                Condition::Unmapped => continue,
                Condition::Damaged => block.is_damaged = true,
            }
            if !self.batch.push(block) {
                self.write_batch();
                self.batch.push(block);
            }
        }
        Some(())
    }

    fn condition(&mut self, block: &Pending) -> Condition {
        let layout = &self.layout.blocks;
        let index = (block.address - block.heap_start) >> block.block_bits;
        let mut record = [0; MAX_RECORD_SIZE];
        let record = record.get_mut(..layout.descriptor_size as usize).unwrap_or_default();
        if !self.source.read(block.heap_start - (index + 1) * record.len() as u64, record) {
            return Condition::Damaged;
        }
        let in_use = || {
            let class = layout.class.of(record) as usize;
            let slots = *layout.slots.get(usize::from(block.heap))?.get(class)?;
            let (slot_size, high_water) =
                (*layout.slot_sizes.get(class)?, layout.high_water.of(record) as u32);
            let bytes = u64::from(slots) * u64::from(slot_size) + u64::from(slots.div_ceil(64)) * 8;
            (slots > 0 && slot_size > 0 && bytes <= block.size()).then_some(Condition::InUse {
                slot_size,
                slots,
                high_water,
            })
        };
        match layout.state.of(record) {
            state if is_among(state, layout.states_in_use) => in_use().unwrap_or(Condition::Damaged),
            state if is_among(state, layout.states_unused) => Condition::Unused,
            state if is_among(state, layout.states_unmapped) => Condition::Unmapped,
            _ => Condition::Damaged,
        }
    }

    /// Finishes the masks of the blocks gathered so far, and writes their rows.
    pub(super) fn write_batch(&mut self) {
        self.subtract_caches();
        (0..self.batch.len()).for_each(|index| self.read_bitmask(index));
        self.subtract_caches();

        let mut entered = 0;
        for index in 0..self.batch.len() {
            let block = *self.batch.get(index).0;
            if entered != block.heap_start {
                entered = block.heap_start;
                self.residency.enter(block.heap_start..block.heap_end);
            }
            self.write_block(index);
        }
        self.batch.clear();
    }

    fn read_bitmask(&mut self, index: usize) {
        let block = *self.batch.get(index).0;
        if block.slots == 0 {
            return;
        }
        // A second try, in case the block went to another size class and came back.
        let is_sound = self.keep_taken_slots(index) || self.keep_taken_slots(index);
        let condition = self.condition(&block);
        let block = self.batch.get(index).0;
        match condition {
            Condition::InUse { slot_size, .. } if slot_size == block.slot_size => {
                block.is_damaged = !is_sound
            }
            Condition::Damaged => block.is_damaged = true,
            // It has been empty since the walk began, so it holds no slot that has stayed as it was.
            _ => (block.slots, block.slot_size) = (0, 0),
        }
    }

    /// Clears the bits that are clear in the block's bitmask, and returns whether that looked sound.
    fn keep_taken_slots(&mut self, index: usize) -> bool {
        let (block, mask) = self.batch.get(index);
        let (copy, mut address, mut last) = (&mut *self.copy, block.address, 0);
        for part in mask.chunks_mut(copy.len() / 8) {
            let bytes = &mut copy[..part.len() * 8];
            if !self.source.read(address, bytes) {
                return false;
            }
            address += bytes.len() as u64;
            for (word, taken) in part.iter_mut().zip(bytes.as_chunks().0) {
                last = u64::from_ne_bytes(*taken);
                *word &= last;
            }
        }
        let spare = spare_bits(block);
        mask.last_mut().into_iter().for_each(|word| *word &= !spare);
        last & spare == spare
    }

    fn write_block(&mut self, index: usize) {
        let (block, mask) = self.batch.get(index);
        let addresses = block.address..block.address + block.size();
        if block.is_damaged {
            self.skipped += 1;
            return;
        }
        if block.is_spare && self.residency.mask(self.source, addresses.clone()).all(|word| word == 0) {
            return;
        }
        let (packing, high_water) = match block.slot_size {
            0 => (b'U', 0),
            _ if self.layout.blocks.is_crypto != 0 => (b'C', block.slots),
            size if size.is_power_of_two() => (b'S', block.high_water),
            _ => (b'M', block.high_water),
        };
        let row = Block {
            arena: block.address >> self.layout.arena_shift,
            heap: block.heap.into(),
            address: block.address,
            size: block.size(),
            slot_size: block.slot_size.into(),
            total: block.slots.into(),
            high_water: high_water.into(),
            packing,
        };
        self.writer.row(&row, mask, self.residency.mask(self.source, addresses));
        self.sites.write_samples(self.source, &mut self.writer, &row, mask);
    }
}

/// The bits of the bitmask's last word that stand for no slot.
fn spare_bits(block: &Pending) -> u64 {
    if block.slots.is_multiple_of(64) { 0 } else { u64::MAX << (block.slots % 64) }
}
