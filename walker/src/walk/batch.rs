//! Control blocks that are read together, so that one visit to the thread caches serves them all.

use core::ops::Range;

const MAX_BLOCKS: usize = 1 << 14;
const MAX_WORDS: usize = 1 << 17;

/// A control block on its way to becoming a row. An unused one has no slots.
#[derive(Clone, Copy, Default)]
pub struct Pending {
    pub address: u64,
    /// The start of its heap, and the end of the heap's last block.
    pub heap_start: u64,
    pub heap_end: u64,
    pub slot_size: u32,
    pub slots: u32,
    pub high_water: u32,
    pub first_word: u32,
    pub heap: u8,
    pub block_bits: u8,
    pub is_damaged: bool,
    /// It is mapped, but has no descriptor yet. It gets a row only if it is resident.
    pub is_spare: bool,
}

impl Pending {
    pub fn size(&self) -> u64 {
        1 << self.block_bits
    }

    pub fn words(&self) -> Range<usize> {
        self.first_word as usize..self.first_word as usize + self.slots.div_ceil(64) as usize
    }
}

/// Blocks in address order, and the mask of each. All zeros is valid.
pub struct Batch {
    count: usize,
    words_taken: usize,
    /// The block that the last lookup found. Neighbours in a cache are often neighbours in memory.
    recent: usize,
    blocks: [Pending; MAX_BLOCKS],
    pub words: [u64; MAX_WORDS],
}

impl Batch {
    pub fn clear(&mut self) {
        (self.count, self.words_taken, self.recent) = (0, 0, 0);
    }

    pub fn len(&self) -> usize {
        self.count
    }

    /// Adds a block with every bit of its mask set, if there is room.
    pub fn push(&mut self, block: Pending) -> bool {
        let block = Pending { first_word: self.words_taken as u32, ..block };
        let room = self.blocks.get_mut(self.count).zip(self.words.get_mut(block.words()));
        let Some((place, mask)) = room else { return false };
        *place = block;
        mask.fill(u64::MAX);
        (self.count, self.words_taken) = (self.count + 1, block.words().end);
        true
    }

    pub fn get(&mut self, index: usize) -> (&mut Pending, &mut [u64]) {
        let block = &mut self.blocks[index % MAX_BLOCKS];
        let mask = self.words.get_mut(block.words()).unwrap_or_default();
        (block, mask)
    }

    /// Clears the bit of the slot at `address`, if one of the blocks has it.
    pub fn mark_free(&mut self, address: u64, was_never_used: bool) -> Option<()> {
        let blocks = self.blocks.get(..self.count)?;
        let holds = |block: &Pending| address.wrapping_sub(block.address) < block.size();
        if !holds(blocks.get(self.recent)?) {
            let is_near = blocks.first()?.address <= address && address < blocks.last()?.heap_end;
            self.recent = is_near.then(|| blocks.partition_point(|block| block.address <= address) - 1)?;
        }
        let (block, mask) = self.get(self.recent);
        // Slots end flush with their block.
        let from_end = u32::try_from((block.address + block.size()).checked_sub(address)?).ok()?;
        let slot = block.slots.checked_sub(from_end.checked_div(block.slot_size)?)?;
        *mask.get_mut(slot as usize / 64).filter(|_| from_end % block.slot_size == 0)? &= !(1 << (slot % 64));
        if was_never_used {
            block.high_water = block.high_water.min(slot);
        }
        Some(())
    }
}
