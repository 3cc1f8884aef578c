//! What a thread keeps to itself: a supply of free slots for each size class, and the slots that it has
//! freed for other arenas. Slots move between here and the bitmasks in batches.

mod arena_view;
mod cache;
pub mod collect;
pub mod gate;
mod outbox;
mod refill;
pub mod supply;
pub mod threads;

pub use cache::{Cache, DETACHED, UNATTACHED};
use outbox::{Outbox, PARCEL_COUNT};
use refill::{STORAGE_ENTRIES, Sizes};
use supply::Supply;

use crate::base::field::{Field, Link};
use crate::base::size_class::SizeClass;
use crate::os::guarded::Guarded;
use crate::os::lock::Lock;
use crate::store::arena::{Arena, registry};
use crate::store::entry::Entry;
use crate::store::parcel::Parcel;

/// When a thread last looked at the clock, and what it saw of the process then. Only the thread writes it.
#[repr(C)]
pub struct Ticker {
    /// Calls between two looks.
    pub interval: Field<usize>,
    pub last_tick: Field<u64>,
    /// The timed pass that was the latest.
    pub pass: Field<usize>,
    /// The least that the process has had to spare since the interval was last cut.
    pub least_spare: Field<usize>,
}

/// Never unmapped: when its thread exits, it waits for another. All zeros is valid, once `prepare` has run.
/// A thread with a few allocations touches only its first page.
#[repr(C)]
pub struct ThreadCache {
    pub cache: Cache,
    /// Zero while no thread has the cache.
    pub thread_id: Field<u32>,
    /// Another thread has been at the supplies, and the owner has not been on the slow path since.
    is_disturbed: Field<bool>,
    /// Its thread, or an earlier one, has proved busy and been given the arena to stay in.
    is_settled: Field<bool>,
    /// How many of its thread's calls are inside the gate.
    calls_inside: Field<usize>,
    pub home: Link<Arena>,
    /// The cache made before this one.
    pub older: Link<ThreadCache>,
    next_spare: Link<ThreadCache>,
    pub ticker: Ticker,
    outbox: Outbox,
    /// Locked by the owner on the slow path, and by whoever collects its slots.
    sizes: Guarded<Sizes>,
    storage: [Entry; STORAGE_ENTRIES],
    /// Slots of other arenas, being gathered or on their way.
    pub parcels: [Parcel; PARCEL_COUNT],
}

impl ThreadCache {
    fn prepare(&'static self, home: &'static Arena) {
        self.home.set(Some(home));
        self.cache.may_hold_slots.set(true);
        self.outbox.prepare(&self.parcels);
        self.cache.place_empty_supply(&self.storage[..1]);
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

    /// For an owner that has proved busy: leaves a home that another busy thread has, the first time.
    #[inline]
    pub fn settle(&'static self) {
        if !self.is_settled.get() {
            self.is_settled.set(true);
            let home = registry::for_busy_thread(self.home());
            if !core::ptr::eq(home, self.home()) {
                self.flush_all();
                self.cache.own.clear();
                self.home.set(Some(home));
            }
        }
    }

    /// Runs `look` while no slot moves between this cache and a bitmask.
    pub fn while_locked<T>(&self, look: impl FnOnce() -> T) -> T {
        let _sizes = self.sizes.lock();
        look()
    }

    pub fn bare_lock(&self) -> &Lock {
        self.sizes.bare_lock()
    }

    /// Every entry that waits here, cleared ones included. Exact only while the owner stands still.
    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        let in_supplies = SizeClass::all().map(|class| self.supply(class).entries());
        in_supplies.chain(self.parcels.iter().map(Parcel::entries)).flatten()
    }
}
