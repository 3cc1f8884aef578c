//! Returning slots to their bitmasks. Programs often free neighbours one after another, so a run of
//! them is recognised and cleared a word at a time.

use core::ops::Range;
use core::sync::atomic::Ordering::{Relaxed, Release};

use super::Blocks;
use super::block::Slots;
use super::descriptor::descriptor_at;
use crate::base::address::{self, BLOCK_HEAPS, block_bits};
use crate::base::bits;
use crate::base::config::{CHECKS, CRYPTO};
use crate::base::field::Field;
use crate::os::log;
use crate::store::entry::{ADDRESS_MASK, Entry, NEVER_USED};

/// Fewer neighbours than this are quicker one by one.
const SHORTEST_RUN: usize = 8;

impl Blocks {
    /// Frees every entry that belongs to this arena, and clears it. Returns whether none is left.
    /// It stops the program at one that names no taken slot. No other thread writes to the entries.
    #[inline]
    pub fn release(&self, mut entries: &[Entry]) -> bool {
        let (arena, mut others, mut bytes) = (self.arena.get(), 0, 0);
        while let [entry, later @ ..] = entries {
            let value = entry.load(Relaxed);
            let address = value & ADDRESS_MASK;
            entries = later;
            // No arena has the number 0, so this skips cleared entries too.
            if address::arena_of(address) != arena {
                others |= value;
                continue;
            }
            let heap = address::heap_of(address);
            let window = &self.windows[heap];
            let (size, start) = (window.size.get(), window.start.get());
            if address.wrapping_sub(start) >= size {
                log::not_allocated(address);
            }
            // SAFETY: the window covers the address, and only heaps of control blocks have one that is not empty.
            let descriptor = unsafe {
                core::hint::assert_unchecked(heap < BLOCK_HEAPS);
                descriptor_at(start, (address - start) >> block_bits(heap))
            };
            let block = address >> block_bits(heap) << block_bits(heap);
            let (class, shape) = (descriptor.class(), descriptor.class().shape(heap));
            #[cfg(feature = "crypto")]
            self.classes[class.index()].freeing.visit(block, 1 << block_bits(heap));
            // A slot that was freed twice may since have become part of another size class, or of none.
            let offset = (address - block).wrapping_sub(shape.first_slot as usize);
            let slot = shape.slot_at(offset);
            if slot >= shape.slots()
                || descriptor.taken.get() == 0
                || (CHECKS && slot * class.size() != offset)
            {
                if !self.is_retired(address) {
                    log::not_allocated(address);
                }
                entry.store(0, Release);
                continue;
            }
            // SAFETY: the block is in use, and its bitmask has a bit for each slot.
            let word = unsafe { &*(block as *const Field<u64>).add(slot / 64) };
            let (taken_bits, bit) = (word.get(), 1 << (slot % 64));
            if CHECKS && taken_bits & bit == 0 {
                log::double_free(address);
            }
            word.set(taken_bits & !bit);
            if taken_bits == u64::MAX {
                // SAFETY: the summary follows the bitmask, with a bit for each of its words.
                let full =
                    unsafe { &*(block as *const Field<u64>).add(shape.slots().div_ceil(64) + slot / 4096) };
                full.update(|full| full & !(1 << (slot / 64 % 64)));
            }
            if value & NEVER_USED != 0 {
                descriptor.high_water.update(|mark| mark - u32::from(mark as usize == slot + 1));
            }
            // Release: a walker that misses the entry sees the cleared bit.
            entry.store(0, Release);

            let mut count = 1;
            if later
                .get(SHORTEST_RUN - 1)
                .is_some_and(|far| far.load(Relaxed).abs_diff(value) == SHORTEST_RUN * class.size())
            {
                count += self.release_run(value, slot, later);
                entries = &later[count - 1..];
            }
            debug_assert!(count as u32 <= descriptor.taken.get(), "a block counts each of its taken slots");
            let taken = descriptor.taken.get() - count as u32;
            descriptor.taken.set(taken);
            bytes += count * class.size();
            if taken < descriptor.review_below.get() || !descriptor.queued.get() {
                self.reconsider(address);
            }
        }
        self.usage.used.subtract(bytes);
        others == 0
    }

    /// Frees the leading entries that continue from the entry `value` of `slot`, upward or downward, and
    /// returns their number. The caller counts them.
    #[inline(never)]
    fn release_run(&self, value: usize, slot: usize, entries: &[Entry]) -> usize {
        let Some(slots) = self.slots_at(value & ADDRESS_MASK) else { return 0 };
        let (size, is_upward) = (slots.class.size(), entries[0].load(Relaxed) > value);
        let (step, room) =
            if is_upward { (size, slots.shape.slots() - slot - 1) } else { (size.wrapping_neg(), slot) };
        let count = progression_length(&entries[..room.min(entries.len())], value.wrapping_add(step), step);
        let run = if is_upward { slot + 1..slot + 1 + count } else { slot - count..slot };
        clear_bits(&slots, run.clone());
        if value & NEVER_USED != 0 {
            slots
                .block
                .descriptor
                .high_water
                .update(|mark| if mark as usize == run.end { run.start as u32 } else { mark });
        }
        core::sync::atomic::fence(Release);
        // SAFETY: the entries are cells that no other thread writes. A walker may read them meanwhile, and
        // gets whole words on x86-64.
        unsafe { entries.as_ptr().cast::<usize>().cast_mut().write_bytes(0, count) };
        count
    }

    /// Puts a block that has lost slots on the sweep queue and on the right list.
    #[inline(never)]
    pub fn reconsider(&self, address: usize) {
        let slots = self.slots_at(address).unwrap_or_else(|| log::not_allocated(address));
        let descriptor = slots.block.descriptor;
        if !descriptor.queued.get() {
            self.enqueue(slots.block);
        }
        // Without supplies, one slot going back and forth would format a block each time.
        let is_last_resort =
            || CRYPTO && self.open_block(slots.class).is_some_and(|open| open.block.id == slots.block.id);
        if descriptor.taken.get() == 0 && !is_last_resort() {
            self.dissolve(&slots)
        } else {
            self.relist(&slots)
        }
    }
}

fn clear_bits(slots: &Slots, run: Range<usize>) {
    for (word, bits) in bits::words(run) {
        let taken = slots.bitmask[word].get();
        if CHECKS && taken & bits != bits {
            log::double_free(
                slots.block.address + slots.offset_of(word * 64 + (bits & !taken).trailing_zeros() as usize),
            );
        }
        slots.bitmask[word].set(taken & !bits);
        slots.summary[word / 64].update(|full| full & !(1 << (word % 64)));
    }
}

/// How many leading entries are `first`, `first + step` and so on.
#[inline(always)]
fn progression_length(entries: &[Entry], first: usize, step: usize) -> usize {
    // SAFETY: no other thread writes to the entries. As plain words they can be compared several at a time.
    let values = unsafe { core::slice::from_raw_parts(entries.as_ptr().cast::<usize>(), entries.len()) };
    if values.first() != Some(&first) {
        return 0;
    }
    let error = |before: usize, after: usize| after.wrapping_sub(before) ^ step;
    let mut length = 1;
    while let Some(chunk) = values[length - 1..].first_chunk::<17>()
        && (0..16).fold(0, |errors, at| errors | error(chunk[at], chunk[at + 1])) == 0
    {
        length += 16;
    }
    length + values[length - 1..].windows(2).take_while(|pair| error(pair[0], pair[1]) == 0).count()
}
