//! Private arenas for safe Rust: borrows keep an allocation from outliving its arena.

use core::marker::PhantomData;
use core::ops::{Deref, DerefMut};
use core::ptr::NonNull;

use super::Handle;
use crate::base::config::ALIGNMENT;
use crate::features::entry;
use crate::front::heap::NoForeign;

/// An arena of the program's own. Dropping it gives all of its memory back to the kernel.
///
/// ```
/// let arena = dfwmalloc::PrivateArena::new().unwrap();
/// let answer = arena.store(42).unwrap();
/// let mut text = arena.buffer(5).unwrap();
/// text.copy_from_slice(b"hello");
/// assert!(text.resize(1 << 20));
/// assert_eq!((*answer, &text[..6]), (42, &b"hello\0"[..]));
/// ```
pub struct PrivateArena(Handle);

impl PrivateArena {
    /// `None` if there are too many private arenas, or if there is no memory.
    pub fn new() -> Option<Self> {
        Handle::new().map(Self)
    }

    /// Moves a value into the arena, where it stays until the arena ends. Its destructor never runs.
    ///
    /// # Errors
    /// Returns the value if there is no memory.
    #[allow(clippy::mut_from_ref, reason = "each call returns a new allocation")]
    pub fn store<T>(&self, value: T) -> Result<&mut T, T> {
        let Some(place) = NonNull::new(self.0.allocate(size_of::<T>(), align_of::<T>(), false).cast::<T>())
        else {
            return Err(value);
        };
        // SAFETY: a new allocation that suits the type, and lasts as long as the arena.
        unsafe {
            place.write(value);
            Ok(&mut *place.as_ptr())
        }
    }

    /// Allocates `size` bytes of zeros. `None` if there is no memory.
    pub fn buffer(&self, size: usize) -> Option<Buffer<'_>> {
        Some(Buffer {
            start: NonNull::new(self.0.allocate(size, ALIGNMENT, true))?,
            size,
            arena: PhantomData,
        })
    }

    /// Gives the arena's free pages back to the kernel, and returns about how many bytes that was.
    pub fn trim(&self) -> usize {
        self.0.trim()
    }

    /// Writes a dump of this arena to the log. Returns whether it could: that takes the `fragtool` feature.
    pub fn efficiency(&self) -> bool {
        self.0.efficiency()
    }
}

impl Drop for PrivateArena {
    fn drop(&mut self) {
        // SAFETY: every allocation borrows the arena, so none is left in use.
        unsafe { self.0.destroy() }
    }
}

/// Bytes in a [`PrivateArena`]. Dropping it frees them.
pub struct Buffer<'arena> {
    start: NonNull<u8>,
    size: usize,
    arena: PhantomData<&'arena PrivateArena>,
}

// SAFETY: it owns its bytes, and any thread may free them.
unsafe impl Send for Buffer<'_> {}
// SAFETY: a shared reference only reads.
unsafe impl Sync for Buffer<'_> {}

impl Buffer<'_> {
    /// Changes the length, in place if it can; new bytes are zeros. Returns false, and changes nothing, if
    /// there is no memory.
    #[must_use]
    pub fn resize(&mut self, size: usize) -> bool {
        // SAFETY: the allocation is live, and on success its old address is forgotten.
        let moved = unsafe { entry::reallocate::<NoForeign>(self.start.as_ptr(), size, ALIGNMENT) };
        let Some(start) = NonNull::new(moved) else { return false };
        if size > self.size {
            // SAFETY: the allocation now has `size` bytes.
            unsafe { start.add(self.size).write_bytes(0, size - self.size) };
        }
        (self.start, self.size) = (start, size);
        true
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the buffer owns that many initialised bytes.
        unsafe { core::slice::from_raw_parts(self.start.as_ptr(), self.size) }
    }
}

impl DerefMut for Buffer<'_> {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above.
        unsafe { core::slice::from_raw_parts_mut(self.start.as_ptr(), self.size) }
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        // SAFETY: the allocation is live, and ends here.
        unsafe { entry::free::<NoForeign>(self.start.as_ptr()) }
    }
}
