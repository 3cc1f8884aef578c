//! State behind a lock: the only safe way to it is through the guard.

use core::ops::Deref;
use core::sync::atomic::AtomicU32;

use super::lock::{Guard, Lock};

/// What to do about a lock that is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    /// Wait for it.
    Wait,
    /// Leave that part out. The only choice in a signal handler, or while holding another lock of the same rank.
    Skip,
}

/// The state is made of `Field`s, because dumps read it without the lock. It comes first, so that its offsets are
/// those of the whole. All zeros is unlocked.
#[repr(C)]
pub struct Guarded<T> {
    state: T,
    lock: Lock,
}

/// The state, while its lock is held.
#[must_use]
pub struct Held<'a, T> {
    state: &'a T,
    _guard: Guard<'a>,
}

impl<T> Guarded<T> {
    pub const fn new(state: T) -> Self {
        Self { state, lock: Lock(AtomicU32::new(0)) }
    }

    #[inline(always)]
    pub fn lock(&self) -> Held<'_, T> {
        Held { _guard: self.lock.lock(), state: &self.state }
    }

    #[inline(always)]
    pub fn lock_with(&self, patience: Patience) -> Option<Held<'_, T>> {
        match patience {
            Patience::Wait => Some(self.lock()),
            Patience::Skip => Some(Held { _guard: self.lock.try_lock()?, state: &self.state }),
        }
    }

    /// # Safety
    /// The caller only reads, and only what is valid at every moment of a change.
    #[inline(always)]
    pub unsafe fn peek(&self) -> &T {
        &self.state
    }

    /// For the child of a `fork`, which must release what other threads held.
    pub fn bare_lock(&self) -> &Lock {
        &self.lock
    }
}

impl<T> Deref for Held<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        self.state
    }
}
