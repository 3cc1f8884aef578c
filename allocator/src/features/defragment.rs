//! For programs that can move their data: which allocations keep half-empty pages resident, and moving them.
//!
//! A slot moves to the lowest free one of its class's fullest control block. That block fills up, then the next,
//! and nothing moves out of a page that is nearly full. So one pass over all allocations, in any order, packs them.

use core::ops::Range;

use crate::base::bits;
use crate::base::config::CRYPTO;
use crate::features::{entry, sites};
use crate::front::heap::{self, Place};
use crate::os::{PAGE_SIZE, log};
use crate::store::arena::Locked;
use crate::store::blocks::block::Slots;
use crate::store::entry::{Entry, address_in};
use crate::thread::gate;

/// A slot stays unless more than this part of its pages is free.
const WORTHWHILE_PART: usize = 8;

/// Whether moving the allocation at `pointer` would help to empty a page: a good part of that page is free, and
/// there is a fuller place for it. False for null, for large allocations, and in the debug heap.
///
/// It may abort the program if no allocation starts there.
pub fn should_move<T: ?Sized>(pointer: *const T) -> bool {
    if_worth_moving(pointer.addr(), |_, _| ()).is_some()
}

/// Moves an allocation if [`should_move`] holds, and returns its address, new or not. It never fails. Its size and
/// alignment stay, so it is freed as before.
///
/// # Safety
/// `pointer` is null or a live allocation of this allocator, and no other thread uses it meanwhile. Only the
/// result is used afterwards.
pub unsafe fn move_allocation<T>(pointer: *mut T) -> *mut T {
    let moved = if_worth_moving(pointer.addr(), |locked, slots| {
        let moved = locked.blocks().take_one(slots.class).ok().map(|entry| address_in(entry) as *mut u8);
        if let Some(moved) = moved {
            // SAFETY: two taken slots of one class, and the caller gives the old one up.
            unsafe { moved.copy_from_nonoverlapping(pointer.cast(), slots.class.size()) };
            // Not by way of the thread's cache, which would hand the same slot out next.
            locked.release(&[Entry::new(pointer.addr())]);
        }
        moved.map(|moved| (moved, slots.class.size()))
    });
    moved.flatten().map_or(pointer, |(moved, size)| sites::note_allocation(size, moved).cast())
}

fn if_worth_moving<R>(address: usize, action: impl FnOnce(Locked, Slots) -> R) -> Option<R> {
    // The debug heap's blocks lie inside their slots.
    let _pass = gate::enter().ok().filter(|_| !entry::KEEPS_RECORDS)?;
    let Place::Slot(arena, class) = heap::locate(address) else { return None };
    let locked = arena.lock();
    let slots = locked.blocks().slots_at(address)?;
    if !slots.is_taken(address) {
        log::not_allocated(address);
    }
    let pages = pages_under(&slots, address);
    let fullest = locked.blocks().open_block(class)?;
    // Within one block, slots move down. A crypto block would put them anywhere.
    let has_better_place = fullest.block.id != slots.block.id
        || (!CRYPTO && lowest_free_offset(&slots).is_some_and(|offset| offset < pages.start));
    (has_better_place && free_bytes(&slots, &pages) * WORTHWHILE_PART > pages.len())
        .then(|| action(locked, slots))
}

/// The offsets in its control block of the pages that a slot lies on.
fn pages_under(slots: &Slots, address: usize) -> Range<usize> {
    let offset = address - slots.block.address;
    offset / PAGE_SIZE * PAGE_SIZE
        ..(offset + slots.class.size()).next_multiple_of(PAGE_SIZE).min(slots.block.size())
}

fn lowest_free_offset(slots: &Slots) -> Option<usize> {
    let word = slots.open_words().next()?;
    Some(slots.offset_of(word * 64 + slots.bitmask[word].get().trailing_ones() as usize))
}

/// The bytes of free slots within a range of offsets.
fn free_bytes(slots: &Slots, offsets: &Range<usize>) -> usize {
    let slot_at = |offset: usize| slots.shape.slot_at(offset.saturating_sub(slots.offset_of(0)));
    let free = bits::words(slot_at(offsets.start)..slot_at(offsets.end - 1) + 1).flat_map(|(word, mask)| {
        bits::ones(!slots.bitmask[word].get() & mask).map(move |bit| word * 64 + bit)
    });
    free.map(|slot| slots.offset_of(slot + 1).min(offsets.end) - slots.offset_of(slot).max(offsets.start))
        .sum()
}
