//! Containers for the debug heap's own data, which must not come from the heap under test.

use core::cell::UnsafeCell;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;
use core::sync::atomic::AtomicU32;

use crate::os;
use crate::os::lock::Lock;

/// # Safety
/// All zeros is a value of the type.
pub unsafe trait Zeroable: Copy {}

/// An array in a mapping of its own.
pub struct Pages<T>(NonNull<[T]>);

// SAFETY: it owns its elements.
unsafe impl<T: Send> Send for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    pub const fn empty() -> Self {
        Self(NonNull::slice_from_raw_parts(NonNull::dangling(), 0))
    }

    pub fn zeroed(length: usize) -> Option<Self> {
        if length == 0 {
            return Some(Self::empty());
        }
        let start = os::map_metadata(length.checked_mul(size_of::<T>())?)?;
        Some(Self(NonNull::slice_from_raw_parts(NonNull::new(start as *mut T)?, length)))
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        // SAFETY: the mapping is ours, and began as zeros, which are valid.
        unsafe { self.0.as_ref() }
    }
}

impl<T> DerefMut for Pages<T> {
    fn deref_mut(&mut self) -> &mut [T] {
        // SAFETY: as above.
        unsafe { self.0.as_mut() }
    }
}

impl<T> Drop for Pages<T> {
    fn drop(&mut self) {
        let range = self.as_ptr_range();
        // SAFETY: the mapping is ours, and no borrow of it is left.
        unsafe { os::unmap(range.start as usize..range.end as usize) };
    }
}

/// A value under a lock. No other lock but the recorder's is taken, and nothing is logged, while it is held.
pub struct Guarded<T> {
    pub lock: Lock,
    value: UnsafeCell<T>,
}

// SAFETY: the lock admits one thread at a time.
unsafe impl<T: Send> Sync for Guarded<T> {}

impl<T> Guarded<T> {
    pub const fn new(value: T) -> Self {
        Self { lock: Lock(AtomicU32::new(0)), value: UnsafeCell::new(value) }
    }

    pub fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        let _guard = self.lock.lock();
        // SAFETY: the lock is held, and actions do not nest.
        action(unsafe { &mut *self.value.get() })
    }
}
