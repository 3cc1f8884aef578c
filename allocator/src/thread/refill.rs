//! The owner's slow path: refilling an empty supply, relieving a full one, and letting each grow with its use.

use core::sync::atomic::Ordering::{Relaxed, Release};

use super::ThreadCache;
use crate::base::config::{CHECKS, CRYPTO, SUPPLY_BYTES};
use crate::base::field::Field;
use crate::base::size_class::{CLASS_COUNT, SLOT_SIZES, SizeClass};
use crate::os::guarded::{Held, Patience};
use crate::os::log;
use crate::store::arena::{self, Arena};
use crate::store::entry::Entry;

/// A supply starts small, so that a thread with few allocations costs little, and grows by this factor.
const GROWTH: usize = 8;
const FIRST_CAPACITY: usize = 8;
const MAX_CAPACITY: usize = 2048;
/// A larger refill would only take slots that may never be needed.
const MAX_REFILL: usize = 256;
/// Until a thread has proved busy. Many quiet threads would otherwise spread a few slots each over much memory.
const MAX_QUIET_REFILL: usize = 32;

/// A busy thread's supply that has been full and then empty so often gets four times the usual room, within these limits.
const TURNS_TO_WIDEN: u8 = 16;
const MAX_WIDE_CAPACITY: usize = 64;
const MAX_WIDE_SLOT: usize = 16 << 10;

/// The capacity that a supply grows to with any use.
const fn usual_capacity(slot_size: usize) -> usize {
    match SUPPLY_BYTES / slot_size {
        ..4 => 4,
        slots @ ..MAX_CAPACITY => slots,
        _ => MAX_CAPACITY,
    }
}

/// It is no larger than `capacity` if that is the last.
const fn next_capacity(capacity: usize, slot_size: usize) -> usize {
    let (next, most) = match capacity {
        0 => (FIRST_CAPACITY, usual_capacity(slot_size)),
        _ if capacity < usual_capacity(slot_size) => (capacity * GROWTH, usual_capacity(slot_size)),
        _ if slot_size > MAX_WIDE_SLOT => return capacity,
        _ => (4 * SUPPLY_BYTES / slot_size, MAX_WIDE_CAPACITY),
    };
    if next < most { next } else { most }
}

/// Room for every size that each supply passes through. Only what is used becomes resident.
pub const STORAGE_ENTRIES: usize = {
    let (mut entries, mut class) = (1, 0);
    while class < CLASS_COUNT && !CRYPTO {
        let (mut capacity, slot_size) = (0, SLOT_SIZES[class] as usize);
        while capacity < next_capacity(capacity, slot_size) {
            capacity = next_capacity(capacity, slot_size);
            entries += capacity + 1;
        }
        class += 1;
    }
    entries
};

#[repr(C)]
struct Sizing {
    capacity: Field<u16>,
    /// Slots to fetch at the next refill. It doubles each time, up to half the capacity.
    batch: Field<u16>,
    /// The supply has overflowed since its last refill.
    is_draining: Field<bool>,
    /// How often a refill has followed an overflow.
    turns: Field<u8>,
    /// It has its usual capacity, and has not just earned more.
    is_full_grown: Field<bool>,
}

/// What a cache's lock guards.
#[repr(C)]
pub struct Sizes {
    /// Entries of the storage that supplies have been given, after the first, which stays zero.
    storage_used: Field<usize>,
    classes: [Sizing; CLASS_COUNT],
}

impl Sizes {
    pub fn capacity(&self, class: SizeClass) -> usize {
        self.classes[class.index()].capacity.get() as usize
    }

    /// For a supply whose slots went back unused.
    fn shorten_batch(&self, class: SizeClass) {
        self.classes[class.index()].batch.update(|batch| batch / 4);
    }
}

impl ThreadCache {
    /// Locks the cache for its owner, and repairs the supplies if another thread has been at them.
    #[inline(always)]
    pub(super) fn enter(&self) -> Held<'_, Sizes> {
        let sizes = self.sizes.lock();
        if self.is_disturbed.get() {
            self.recover(&sizes);
        }
        sizes
    }

    #[cold]
    fn recover(&self, sizes: &Sizes) {
        self.is_disturbed.set(false);
        self.set_emptied(sizes, false);
        for class in SizeClass::all() {
            let supply = self.supply(class);
            // SAFETY: that is the capacity which the supply was placed with.
            unsafe { supply.set_capacity(sizes.capacity(class)) };
            supply.drop_cleared();
            sizes.shorten_batch(class);
        }
    }

    /// Moves a supply to larger storage, unless it has the largest that it deserves. Returns whether it did.
    #[inline(always)]
    fn enlarge(&'static self, sizes: &Sizes, class: SizeClass) -> bool {
        !sizes.classes[class.index()].is_full_grown.get() && self.move_supply(sizes, class)
    }

    #[cold]
    fn move_supply(&'static self, sizes: &Sizes, class: SizeClass) -> bool {
        let (sizing, capacity) =
            (&sizes.classes[class.index()], next_capacity(sizes.capacity(class), class.size()));
        let grows = capacity > sizes.capacity(class);
        sizing.is_full_grown.set(!grows || capacity >= usual_capacity(class.size()));
        if grows {
            self.flush(class, self.supply(class).entries().len());
            self.supply(class).place(&self.storage[1 + sizes.storage_used.get()..][..=capacity]);
            sizes.storage_used.add(capacity + 1);
            sizing.capacity.set(capacity as u16);
        }
        grows
    }

    /// Frees the `count` newest slots of a supply.
    fn flush(&self, class: SizeClass, count: usize) {
        let supply = self.supply(class);
        let left = supply.entries().len() - count;
        arena::release(&supply.entries()[left..], Patience::Wait);
        supply.set_length(left);
    }

    /// Makes room in a full supply. Half of it stays, except in a long run of frees: there the older half would
    /// never leave, and would keep its blocks from other classes.
    fn relieve(&self, sizes: &Sizes, class: SizeClass) {
        let (capacity, is_draining) = (sizes.capacity(class), &sizes.classes[class.index()].is_draining);
        let is_long_run = is_draining.get() && capacity >= MAX_REFILL;
        self.flush(class, if is_long_run { capacity } else { capacity / 2 });
        is_draining.set(true);
    }

    /// For the owner: takes a slot, as an entry, refilling the supply if need be.
    #[inline]
    pub fn take(&'static self, class: SizeClass) -> Option<usize> {
        let (supply, sizes) = (self.supply(class), self.enter());
        if !self.home().inbox.is_empty() {
            self.home().inbox.drain(|entries| self.receive(entries));
        }
        if supply.entries().is_empty() {
            let Sizing { batch, is_draining, turns, is_full_grown, .. } = &sizes.classes[class.index()];
            if is_draining.get() && turns.get() < TURNS_TO_WIDEN && self.is_settled.get() {
                turns.update(|turns| turns + 1);
                is_full_grown.set(turns.get() < TURNS_TO_WIDEN);
            }
            let wanted = (batch.get() as usize).max(1);
            if wanted * 2 > sizes.capacity(class) {
                self.enlarge(&sizes, class);
            }
            let most = if self.is_settled.get() { MAX_REFILL } else { MAX_QUIET_REFILL };
            let wanted = wanted.min(sizes.capacity(class) / 2).min(most);
            batch.set(2 * wanted as u16);
            is_draining.set(false);
            self.home().serve(|locked| {
                locked
                    .blocks()
                    .take(class, &supply.storage()[..wanted], |length| supply.set_length(length))?;
                self.cache.own.show(locked.arena, supply.entries()[0].load(Relaxed));
                Ok(())
            })?;
        }
        // SAFETY: the caller is the owner, and `prepare` placed the supply.
        unsafe { supply.pop() }
    }

    /// Puts slots that other threads have freed straight into the supplies, as far as those have room.
    #[inline(never)]
    fn receive(&self, entries: &[Entry]) {
        let mut left = 0;
        for entry in entries {
            let address = entry.load(Relaxed);
            if self.cache.push(address) {
                // Release: a walker that misses the entry here finds it in the supply.
                entry.store(0, Release);
            } else {
                left |= address;
            }
        }
        if left != 0 {
            arena::release(entries, Patience::Wait);
        }
    }

    /// For the owner: frees a slot of `arena`, which is its home or continues it.
    #[inline]
    pub fn give(&'static self, arena: &Arena, class: SizeClass, address: usize) {
        self.cache.own.show(arena, address);
        let supply = self.supply(class);
        // SAFETY: the caller is the owner, and `prepare` placed the supply.
        let push = || unsafe { supply.push(address, CHECKS) };
        if push() {
            return;
        }
        let sizes = self.enter();
        if CHECKS && supply.entries().last().is_some_and(|top| top.load(Relaxed) == address) {
            log::double_free(address);
        }
        if supply.entries().len() == sizes.capacity(class) && !self.enlarge(&sizes, class) {
            self.relieve(&sizes, class);
        }
        // There is room now, so a refusal means that the flush has uncovered the same slot.
        if !push() {
            log::double_free(address);
        }
    }

    /// For the owner: frees everything that the cache holds.
    pub fn flush_all(&'static self) {
        let sizes = self.enter();
        for class in SizeClass::all().filter(|&class| sizes.capacity(class) > 0) {
            self.flush(class, self.supply(class).entries().len());
            sizes.shorten_batch(class);
        }
        self.outbox.empty(&sizes);
    }

    /// For a new owner. A `fork` may have stopped the last one anywhere outside the lock: with a parcel
    /// full, with a top below its base, or in a tick.
    #[cold]
    pub(super) fn take_over(&'static self) {
        self.is_disturbed.set(true);
        self.cache.countdown.set(0);
        self.flush_all();
    }
}
