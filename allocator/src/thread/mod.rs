//! What a thread keeps to itself: a supply of free slots for each size class, and the slots that it has
//! freed for other arenas. Slots move between here and the bitmasks in batches.

mod arena_view;
pub mod gate;
mod outbox;
pub mod supply;
pub mod threads;
pub use crate::store::entry as stack;

use core::mem::offset_of;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use arena_view::ArenaView;
use supply::Supply;

use crate::base::config::{CHECKS, CRYPTO, SUPPLY_BYTES};
use crate::base::field::{Field, Link};
use crate::base::size_class::{CLASS_COUNT, SLOT_SIZES, SizeClass};
use crate::front::reclaim::{self, Patience, Ticker};
use crate::os;
use crate::os::instructions::count_down;
use crate::os::lock::{Guard, Lock};
use crate::os::log;
use crate::os::sync;
use crate::store::arena::{self, Arena};
use crate::store::entry::Entry;
use crate::store::parcel::Parcel;

/// The part of a thread's cache that the fast path uses.
#[repr(C, align(64))]
pub struct Cache {
    /// Where this thread's own slots lie. `free` takes the slow path for anything else.
    pub own: ArenaView,
    /// Allocations until the next tick, as a signed number.
    pub countdown: Field<usize>,
    /// The supplies, by class. Arrays of words need no arithmetic on the index.
    pub tops: [AtomicPtr<Entry>; CLASS_COUNT],
    pub limits: [AtomicPtr<Entry>; CLASS_COUNT],
    pub bases: [AtomicPtr<Entry>; CLASS_COUNT],
    /// The other arena whose slots this thread freed last.
    remote: ArenaView,
}

/// Stands in for the cache of a thread that has none yet. Its countdown has always run out and its
/// windows are empty, so the fast path never reaches its supplies.
// SAFETY: a cache consists of atomics.
pub static UNATTACHED: Cache = unsafe { core::mem::zeroed() };
/// The same, for a thread that is exiting.
// SAFETY: as above.
pub static DETACHED: Cache = unsafe { core::mem::zeroed() };

impl Cache {
    #[cfg(feature = "fragtool")]
    #[inline(always)]
    pub fn stack(&self, class: SizeClass) -> Supply<'_> {
        self.supply(class)
    }

    /// Takes a slot, as an entry, if the fast path can.
    #[inline(always)]
    pub fn pop(&self, class: SizeClass) -> Option<usize> {
        // SAFETY: that is the countdown. Only stand-ins are shared, and theirs is negative whatever write is lost.
        let has_run_out =
            unsafe { count_down::<{ offset_of!(Cache, countdown) }>(core::ptr::from_ref(self).cast()) };
        if CRYPTO || has_run_out {
            return None;
        }
        // SAFETY: only a thread's own cache, whose supplies are placed, has a countdown that is running.
        unsafe { self.supply(class).pop() }
    }

    /// Frees a slot, if the fast path can.
    #[inline(always)]
    pub fn push(&self, address: usize) -> bool {
        // SAFETY: only a thread's own cache, whose supplies are placed, has windows that are not empty.
        self.own.class_of(address).is_some_and(|class| unsafe { self.supply(class).push(address, CHECKS) })
    }

    #[inline(always)]
    pub fn supply(&self, class: SizeClass) -> Supply<'_> {
        Supply {
            top: &self.tops[class.index()],
            limit: &self.limits[class.index()],
            base: &self.bases[class.index()],
        }
    }

    /// The rest of the cache, unless this is a stand-in.
    #[inline(always)]
    pub fn thread(&'static self) -> Option<&'static ThreadCache> {
        let is_real = !core::ptr::eq(self, &UNATTACHED) && !core::ptr::eq(self, &DETACHED);
        // SAFETY: just checked.
        is_real.then(|| unsafe { self.thread_unchecked() })
    }

    /// # Safety
    /// This is not a stand-in.
    #[inline(always)]
    unsafe fn thread_unchecked(&'static self) -> &'static ThreadCache {
        // SAFETY: every other cache is the first field of a `ThreadCache`, whose mapping's address is exposed.
        unsafe { &*(core::ptr::from_ref(self) as usize as *const ThreadCache) }
    }
}

/// A supply starts small, so that a thread with few allocations costs little, and grows by this factor.
const GROWTH: usize = 8;
const FIRST_CAPACITY: usize = 8;
pub const MAX_CAPACITY: usize = 2048;
/// A larger refill would only take slots that may never be needed.
const MAX_REFILL: usize = 256;

const fn max_capacity(slot_size: usize) -> usize {
    match SUPPLY_BYTES / slot_size {
        ..4 => 4,
        slots @ ..MAX_CAPACITY => slots,
        _ => MAX_CAPACITY,
    }
}

const fn next_capacity(capacity: usize, slot_size: usize) -> usize {
    let next = if capacity == 0 { FIRST_CAPACITY } else { capacity * GROWTH };
    if next < max_capacity(slot_size) { next } else { max_capacity(slot_size) }
}

/// Room for every size that each supply passes through. Only what is used becomes resident.
const STORAGE_ENTRIES: usize = {
    let (mut entries, mut class) = (1, 0);
    while class < CLASS_COUNT && !CRYPTO {
        let (mut capacity, slot_size) = (0, SLOT_SIZES[class] as usize);
        while capacity < max_capacity(slot_size) {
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
}

/// Never unmapped: when its thread exits, it waits for another. All zeros is valid, once `prepare` has run.
#[repr(C)]
pub struct ThreadCache {
    pub cache: Cache,
    /// Held by the owner on the slow path, and by whoever takes its slots.
    pub lock: Lock,
    /// Zero while no thread has the cache.
    pub thread_id: Field<u32>,
    /// How many of its thread's calls are inside the gate.
    calls_inside: Field<usize>,
    pub home: Link<Arena>,
    /// The cache made before this one.
    pub older: Link<ThreadCache>,
    pub ticker: Ticker,
    /// Another thread has taken the slots, and the owner has not been on the slow path since.
    robbed: Field<bool>,
    next_spare: Link<ThreadCache>,
    outbox_bytes: Field<usize>,
    storage_used: Field<usize>,
    sizing: [Sizing; CLASS_COUNT],
    pub storage: [Entry; STORAGE_ENTRIES],
    /// Slots of other arenas, of any of them.
    pub outbox: Parcel,
    /// Slots that left the outbox while their arena was busy.
    pub parcels: [Parcel; 2],
}

impl ThreadCache {
    fn prepare(&'static self, home: &'static Arena) {
        self.home.set(Some(home));
        self.storage_used.set(1);
        for class in SizeClass::all() {
            self.supply(class).place(&self.storage[..1]);
        }
    }

    #[inline(always)]
    pub fn home(&self) -> &'static Arena {
        self.home.get().expect("a prepared cache has a home")
    }

    #[inline(always)]
    pub fn supply(&self, class: SizeClass) -> Supply<'_> {
        self.cache.supply(class)
    }

    fn capacity(&self, class: SizeClass) -> usize {
        self.sizing[class.index()].capacity.get() as usize
    }

    /// Locks the cache for its owner, and repairs the supplies if another thread has been at them.
    #[inline(always)]
    fn enter(&self) -> Guard<'_> {
        let guard = self.lock.lock();
        if self.robbed.get() {
            self.recover();
        }
        guard
    }

    #[cold]
    fn recover(&self) {
        self.robbed.set(false);
        for class in SizeClass::all() {
            let supply = self.supply(class);
            // SAFETY: that is the capacity which the supply was placed with.
            unsafe { supply.set_capacity(self.capacity(class)) };
            supply.drop_cleared();
        }
    }

    /// Moves a supply to larger storage, unless it has its largest. Returns whether it did.
    #[inline(always)]
    fn enlarge(&'static self, class: SizeClass) -> bool {
        let capacity = next_capacity(self.capacity(class), class.size());
        let grows = capacity > self.capacity(class);
        if grows {
            self.flush(class, self.supply(class).entries().len());
            self.supply(class).place(&self.storage[self.storage_used.get()..][..=capacity]);
            self.storage_used.add(capacity + 1);
            self.sizing[class.index()].capacity.set(capacity as u16);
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

    /// Makes room on a full supply. Half of it stays, except in a long run of frees: there the older half would
    /// never leave, and would keep its blocks from other classes.
    fn relieve(&self, class: SizeClass) {
        let (capacity, is_draining) = (self.capacity(class), &self.sizing[class.index()].is_draining);
        let is_long_run = is_draining.get() && capacity >= MAX_REFILL;
        self.flush(class, if is_long_run { capacity } else { capacity / 2 });
        is_draining.set(true);
    }

    /// For the owner: takes a slot, as an entry, refilling the supply if need be.
    #[inline]
    pub fn take(&'static self, class: SizeClass) -> Option<usize> {
        let (supply, batch) = (self.supply(class), &self.sizing[class.index()].batch);
        let _guard = self.enter();
        if supply.entries().is_empty() {
            let wanted = (batch.get() as usize).max(1);
            if wanted * 2 > self.capacity(class) {
                self.enlarge(class);
            }
            let wanted = wanted.min(self.capacity(class) / 2).min(MAX_REFILL);
            batch.set(2 * wanted as u16);
            self.sizing[class.index()].is_draining.set(false);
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
        let guard = self.enter();
        if CHECKS && supply.entries().last().is_some_and(|top| top.load(Relaxed) == address) {
            log::double_free(address);
        }
        if supply.entries().len() == self.capacity(class) && !self.enlarge(class) {
            self.relieve(class);
        }
        // There is room now, so a refusal means that the flush has uncovered the same slot.
        if !push() {
            log::double_free(address);
        }
        drop(guard);
        reclaim::note_batch(self);
    }

    /// For the owner: frees everything that the cache holds.
    pub fn flush_all(&'static self) {
        let guard = self.enter();
        for class in SizeClass::all().filter(|&class| self.capacity(class) > 0) {
            self.flush(class, self.supply(class).entries().len());
            self.sizing[class.index()].batch.update(|batch| batch / 4);
        }
        self.send_outbox(&guard);
    }

    /// For a new owner. A `fork` may have stopped the last one anywhere outside the lock: with its outbox
    /// full, with a top below its base, or in a tick.
    #[cold]
    fn take_over(&'static self) {
        self.robbed.set(true);
        self.cache.countdown.set(0);
        self.flush_all();
    }

    /// For any thread, even in a signal handler: frees what the cache holds, whatever its owner is doing.
    /// Returns false if a lock was busy.
    pub fn rob(&'static self, patience: Patience) -> bool {
        let Some(_guard) = patience.lock(&self.lock) else { return false };
        self.robbed.set(true);
        let mut complete = arena::release(self.outbox.entries(), patience);
        let mut claimed = false;
        for supply in SizeClass::all().map(|class| self.supply(class)) {
            // SAFETY: any storage has room for no entries.
            unsafe { supply.set_capacity(0) };
            claimed |= supply.claim();
        }
        let is_own = core::ptr::eq(os::tls::cache(), &self.cache);
        let is_safe = !claimed || is_own || sync::heavy_barrier();
        for class in SizeClass::all().filter(|_| claimed) {
            let first = (self.supply(class).base.load(Relaxed) as usize - self.storage.as_ptr() as usize)
                / size_of::<Entry>();
            self.supply(class).settle_claim(&self.storage[first..][..self.capacity(class)], |entries| {
                complete &= !is_safe || arena::release(entries, patience);
            });
        }
        complete
    }

    /// Whether there may be anything for `rob` to find.
    pub fn may_hold_slots(&self) -> bool {
        self.thread_id.get() != 0
            && (!self.robbed.get()
                || self.outbox.entries().last().is_some_and(|last| last.load(Relaxed) != 0))
    }

    /// Every entry that waits here, cleared ones included. Exact only while the owner stands still.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let parcels = [&self.outbox].into_iter().chain(&self.parcels).map(Parcel::entries);
        SizeClass::all().map(|class| self.supply(class).entries()).chain(parcels).flatten()
    }
}
