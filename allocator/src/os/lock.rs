//! A mutex of one word that spins briefly and then sleeps. All zeros is unlocked.

use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::os::sync::{
    AtomicU32, SPINS, futex_wait, futex_wake_one, is_single_threaded, light_barrier, may_be_inside_gate,
    may_pass_taken_locks, spin_loop,
};

const FREE: u32 = 0;
const HELD: u32 = 1;
const HELD_WITH_SLEEPERS: u32 = 2;

#[derive(Default)]
#[repr(transparent)]
pub struct Lock(pub AtomicU32);

/// Proof that a lock is held. It has nothing to release if the thread went past a lock that will never be free.
#[must_use]
pub struct Guard<'a>(Option<&'a Lock>);

impl Lock {
    /// Safe in a signal handler.
    #[inline]
    pub fn try_lock(&self) -> Option<Guard<'_>> {
        debug_assert!(cfg!(test) || may_be_inside_gate(), "`fork` would not wait for this lock");
        if is_single_threaded() {
            // Only a signal handler can come between these two, and it ends before we go on.
            let is_free = self.0.load(Relaxed) == FREE;
            self.0.store(HELD, Relaxed);
            light_barrier();
            return is_free.then(|| Guard(Some(self)));
        }
        // Acquire pairs with the release in `unlock`.
        self.0.compare_exchange(FREE, HELD, Acquire, Relaxed).ok().map(|_| Guard(Some(self)))
    }

    #[inline]
    pub fn lock(&self) -> Guard<'_> {
        self.try_lock().unwrap_or_else(|| self.wait())
    }

    #[cold]
    fn wait(&self) -> Guard<'_> {
        // A lone thread would wait for itself: a signal handler has interrupted a call, most often to `exit`.
        // Like glibc, we go on.
        if may_pass_taken_locks() || is_single_threaded() {
            return Guard(None);
        }
        for _ in 0..SPINS {
            spin_loop();
            if self.0.load(Relaxed) == FREE
                && let Some(guard) = self.try_lock()
            {
                return guard;
            }
        }
        while self.0.swap(HELD_WITH_SLEEPERS, Acquire) != FREE {
            futex_wait(&self.0, HELD_WITH_SLEEPERS);
        }
        Guard(Some(self))
    }

    /// # Safety
    /// This thread took the lock and forgot the guard, or no other thread can reach the lock.
    #[inline]
    pub unsafe fn unlock(&self) {
        if is_single_threaded() {
            self.0.store(FREE, Release);
        } else if self.0.swap(FREE, Release) == HELD_WITH_SLEEPERS {
            futex_wake_one(&self.0);
        }
    }
}

impl Drop for Guard<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(lock) = self.0 {
            // SAFETY: the guard is the proof, and it ends here.
            unsafe { lock.unlock() };
        }
    }
}
