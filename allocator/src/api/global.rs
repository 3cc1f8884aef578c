//! The allocator for Rust programs.

use core::alloc::{GlobalAlloc, Layout};

use crate::base::config::ALIGNMENT;
use crate::raw::{self, NoForeign};

/// DFWMalloc as a Rust program's global allocator.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: dfwmalloc::DfwMalloc = dfwmalloc::DfwMalloc;
///
/// let numbers = vec![7u8; 100_000];
/// assert!(dfwmalloc::Statistics::gather().used >= numbers.len());
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct DfwMalloc;

// SAFETY: each method returns null or distinct memory of the layout's size and alignment, and none unwinds.
unsafe impl GlobalAlloc for DfwMalloc {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        match layout.align() {
            ..=ALIGNMENT => raw::allocate(layout.size()),
            align => raw::allocate_aligned(layout.size(), align, false),
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        match layout.align() {
            ..=ALIGNMENT => raw::allocate_zeroed(layout.size()),
            align => raw::allocate_aligned(layout.size(), align, true),
        }
    }

    #[inline]
    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        raw::check_size(pointer, layout.size());
        // SAFETY: the trait's contract.
        unsafe { raw::free::<NoForeign>(pointer) }
    }

    #[inline]
    unsafe fn realloc(&self, pointer: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the trait's contract.
        unsafe { raw::reallocate::<NoForeign>(pointer, size, layout.align()) }
    }
}
