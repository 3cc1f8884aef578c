//! Freeing the slots in other threads' caches, whatever those threads are doing. `supply` says why that is safe.

use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::Relaxed;

use super::refill::Sizes;
use super::{ThreadCache, threads};
use crate::base::size_class::SizeClass;
use crate::os::guarded::{Held, Patience};
use crate::os::{sync, tls};
use crate::store::arena;
use crate::store::entry::Entry;

/// How many caches share one barrier, which interrupts every running thread.
pub const BATCH: usize = 32;

/// How many caches count as emptied.
static EMPTIED: AtomicUsize = AtomicUsize::new(0);

/// A locked cache whose supplies take no more slots, and whose entries are marked.
struct Claim {
    cache: &'static ThreadCache,
    sizes: Held<'static, Sizes>,
    /// No supply has marks beyond this many entries.
    longest: usize,
}

/// Frees what every cache holds. If only this thread has run since the last time, the others are not even looked at.
pub fn from_all(patience: Patience) -> bool {
    let own = tls::cache().active_thread();
    match threads::count().saturating_sub(EMPTIED.load(Relaxed)) <= own.iter().count() {
        true => from(own.into_iter(), patience),
        false => from(threads::all(), patience),
    }
}

/// Frees what the caches hold. They come in the order of their list, which is that of their locks. It works even in
/// a signal handler, and returns false if a lock was busy.
pub fn from(caches: impl Iterator<Item = &'static ThreadCache>, patience: Patience) -> bool {
    let (mut caches, mut complete) = (caches.filter(|it| it.cache.may_hold_slots.get()).peekable(), true);
    while caches.peek().is_some() {
        let mut claims = [const { None }; BATCH];
        for (claim, cache) in claims.iter_mut().zip(caches.by_ref()) {
            *claim = Claim::new(cache, patience);
            complete &= claim.is_some();
        }
        let needs_barrier = claims.iter().flatten().any(|claim| claim.longest > 0 && !claim.is_own());
        let is_fenced = !needs_barrier || sync::heavy_barrier();
        for claim in claims.iter().flatten() {
            complete &= claim.settle(is_fenced || claim.is_own(), patience);
        }
    }
    complete
}

impl ThreadCache {
    pub(super) fn set_emptied(&self, _: &Sizes, is_emptied: bool) {
        if self.cache.may_hold_slots.get() == is_emptied {
            self.cache.may_hold_slots.set(!is_emptied);
            EMPTIED.fetch_add(if is_emptied { 1 } else { usize::MAX }, Relaxed);
        }
    }
}

impl Claim {
    fn new(cache: &'static ThreadCache, patience: Patience) -> Option<Self> {
        let sizes = cache.sizes.lock_with(patience)?;
        cache.is_disturbed.set(true);
        let mut longest = 0;
        for supply in SizeClass::all().map(|class| cache.supply(class)) {
            // SAFETY: any storage has room for no entries.
            unsafe { supply.set_capacity(0) };
            longest = supply.claim().max(longest);
        }
        Some(Self { cache, sizes, longest })
    }

    fn is_own(&self) -> bool {
        core::ptr::eq(tls::cache(), &self.cache.cache)
    }

    /// Frees the claimed slots or, without the barrier, returns them to their owner. Returns whether no lock was busy.
    fn settle(&self, is_fenced: bool, patience: Patience) -> bool {
        let Self { cache, sizes, longest } = self;
        let mut complete = cache.outbox.collect(sizes, patience);
        for class in SizeClass::all().filter(|&class| *longest > 0 && sizes.capacity(class) > 0) {
            let supply = cache.supply(class);
            let first =
                (supply.base.load(Relaxed) as usize - cache.storage.as_ptr() as usize) / size_of::<Entry>();
            supply.settle_claim(&cache.storage[first..][..sizes.capacity(class).min(*longest)], |entries| {
                complete &= !is_fenced || arena::release(entries, patience);
            });
        }
        cache.set_emptied(sizes, complete);
        complete
    }
}
