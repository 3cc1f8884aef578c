//! The fast path: popping a slot off a thread's supply, and pushing one on.

use core::mem::offset_of;
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

use super::ThreadCache;
use super::arena_view::ArenaView;
use super::supply::Supply;
use crate::base::config::{CHECKS, CRYPTO};
use crate::base::field::Field;
use crate::base::size_class::{CLASS_COUNT, SizeClass};
use crate::os::instructions::count_down;
use crate::store::entry::Entry;

/// The part of a thread's cache that the fast path uses.
#[repr(C, align(64))]
pub struct Cache {
    /// Where this thread's own slots lie. `free` takes the slow path for anything else.
    pub own: ArenaView,
    /// Allocations until the next tick, as a signed number.
    pub countdown: Field<usize>,
    /// The supplies, by class. Arrays of words need no arithmetic on the index.
    pub tops: [AtomicPtr<Entry>; CLASS_COUNT],
    /// The top of one more supply, which is always empty. Sizes that are diverted from the fast path lead here.
    empty_top: AtomicPtr<Entry>,
    pub limits: [AtomicPtr<Entry>; CLASS_COUNT],
    pub bases: [AtomicPtr<Entry>; CLASS_COUNT],
    /// False in a stand-in, and from when another thread has taken every slot until the owner is next on the slow path.
    pub(super) may_hold_slots: Field<bool>,
}

/// Stands in for the cache of a thread that has none yet. Its countdown has always run out and its
/// windows are empty, so the fast path never reaches its supplies.
// SAFETY: a cache consists of atomics.
pub static UNATTACHED: Cache = unsafe { core::mem::zeroed() };
/// The same, for a thread that is exiting.
// SAFETY: as above.
pub static DETACHED: Cache = unsafe { core::mem::zeroed() };

impl Cache {
    /// `empty_top`, as an index of `tops`.
    #[cfg(feature = "fragtool")]
    pub const EMPTY_SUPPLY: usize =
        (offset_of!(Self, empty_top) - offset_of!(Self, tops)) / size_of::<usize>();

    /// `storage` is one entry that stays zero.
    pub fn place_empty_supply(&self, storage: &'static [Entry]) {
        self.empty_top.store(storage.as_ptr_range().end.cast_mut(), Relaxed);
    }

    /// Takes a slot, as an entry, if the fast path can.
    #[inline(always)]
    pub fn pop(&self, class: SizeClass) -> Option<usize> {
        // SAFETY: that is a class's index.
        unsafe { self.pop_from(class.index()) }
    }

    /// # Safety
    /// `supply` is the index of a class, or `EMPTY_SUPPLY`.
    #[inline(always)]
    pub unsafe fn pop_from(&self, supply: usize) -> Option<usize> {
        // SAFETY: that is the countdown. Only stand-ins are shared, and theirs is negative whatever write is lost.
        let has_run_out =
            unsafe { count_down::<{ offset_of!(Cache, countdown) }>(core::ptr::from_ref(self).cast()) };
        if CRYPTO || has_run_out {
            return None;
        }
        // SAFETY: only a thread's own cache, whose supplies are placed, has a countdown that is running.
        // `pop` uses only the top.
        unsafe {
            let tops = core::ptr::from_ref(self).byte_add(offset_of!(Cache, tops)).cast::<AtomicPtr<Entry>>();
            let top = &*tops.add(supply);
            Supply { top, limit: top, base: top }.pop()
        }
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
        // SAFETY: it is no stand-in.
        is_real.then(|| unsafe { self.whole() })
    }

    /// The same, and `None` too if the cache counts as emptied.
    #[inline(always)]
    pub(super) fn active_thread(&'static self) -> Option<&'static ThreadCache> {
        // SAFETY: the flag is never set in a stand-in.
        self.may_hold_slots.get().then(|| unsafe { self.whole() })
    }

    /// # Safety
    /// This is no stand-in.
    #[inline(always)]
    unsafe fn whole(&'static self) -> &'static ThreadCache {
        // SAFETY: every other cache is the first field of a `ThreadCache`, whose mapping's address is exposed.
        unsafe { &*(core::ptr::from_ref(self) as usize as *const ThreadCache) }
    }
}
