//! The functions of `dfwmalloc.h` for private arenas. The header documents them.

use core::ffi::c_int;
use core::ptr::null_mut;

use dfwmalloc::raw::{self, ALIGNMENT, Handle};

use crate::api::status;
use crate::glibc::Glibc;

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_new() -> *mut u8 {
    Handle::new().map_or_else(raw::out_of_memory, |handle| handle.address() as *mut u8)
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_malloc(arena: usize, size: usize) -> *mut u8 {
    Handle::at(arena).allocate(size, ALIGNMENT, false)
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_realloc(arena: usize, pointer: *mut u8, size: usize) -> *mut u8 {
    if pointer.is_null() {
        return dfwmalloc_malloc(arena, size);
    }
    // SAFETY: the contract of `realloc`.
    unsafe {
        if size == 0 {
            dfwmalloc_free(arena, pointer);
            return null_mut();
        }
        Handle::at(arena).expect_own(pointer);
        raw::reallocate::<Glibc>(pointer, size, ALIGNMENT)
    }
}

#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn dfwmalloc_free(arena: usize, pointer: *mut u8) {
    if !pointer.is_null() {
        Handle::at(arena).expect_own(pointer);
        // SAFETY: the contract of `free`.
        unsafe { raw::free::<Glibc>(pointer) }
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_destroy(arena: usize) {
    if arena != 0 {
        // SAFETY: the header asks the same of the caller.
        unsafe { Handle::at(arena).destroy() }
    }
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_dfwtruncate_heap(arena: usize) -> usize {
    Handle::at(arena).trim()
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_dfwefficiency(arena: usize) -> c_int {
    status(Handle::at(arena).efficiency())
}
