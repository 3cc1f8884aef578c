//! The allocation functions of C, POSIX and glibc, with glibc's behaviour at the edges.
//!
//! Those that the C++ operators call lie in a section of their own, by which the operators know them for ours.

use core::arch::naked_asm;
use core::ffi::c_int;
use core::ptr::null_mut;

use dfwmalloc::raw::{self, ALIGNMENT, PAGE_SIZE};

use crate::glibc::Glibc;

#[unsafe(no_mangle)]
#[unsafe(link_section = "dfwmalloc_entries")]
extern "C" fn malloc(size: usize) -> *mut u8 {
    raw::allocate(size)
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "dfwmalloc_entries")]
unsafe extern "C" fn free(pointer: *mut u8) {
    // SAFETY: the contract of `free`.
    unsafe { raw::free::<Glibc>(pointer) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_sized(pointer: *mut u8, size: usize) {
    raw::check_size(pointer, size);
    // SAFETY: the contract of `free`.
    unsafe { cfree(pointer) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn free_aligned_sized(pointer: *mut u8, _align: usize, size: usize) {
    raw::check_size(pointer, size);
    // SAFETY: the contract of `free`.
    unsafe { cfree(pointer) }
}

/// An old name of `free`. It goes to whichever `free` the program uses; a call in Rust would go straight to ours.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn cfree(pointer: *mut u8) {
    naked_asm!("jmp qword ptr [rip + free@GOTPCREL]")
}

#[unsafe(no_mangle)]
extern "C" fn calloc(count: usize, size: usize) -> *mut u8 {
    raw::allocate_zeroed(count.saturating_mul(size))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn realloc(pointer: *mut u8, size: usize) -> *mut u8 {
    if pointer.is_null() {
        return raw::allocate(size);
    }
    // SAFETY: the contract of `realloc`.
    unsafe {
        if size == 0 { free_to_null(pointer) } else { raw::reallocate::<Glibc>(pointer, size, ALIGNMENT) }
    }
}

#[cold]
unsafe extern "C" fn free_to_null(pointer: *mut u8) -> *mut u8 {
    // SAFETY: the contract of `free`.
    unsafe { raw::free::<Glibc>(pointer) };
    null_mut()
}

/// Like glibc's, it goes to whichever `realloc` the program uses. A product that overflows becomes the largest size.
#[unsafe(naked)]
#[unsafe(no_mangle)]
unsafe extern "C" fn reallocarray(pointer: *mut u8, count: usize, size: usize) -> *mut u8 {
    naked_asm!(
        "mov rax, rsi",
        "mul rdx",
        "sbb rsi, rsi",
        "or rsi, rax",
        "jmp qword ptr [rip + realloc@GOTPCREL]"
    )
}

#[unsafe(no_mangle)]
unsafe extern "C" fn posix_memalign(result: *mut *mut u8, align: usize, size: usize) -> c_int {
    if !align.is_power_of_two() || align < size_of::<usize>() {
        return libc::EINVAL;
    }
    let pointer = raw::allocate_aligned(size, align, false);
    if pointer.is_null() {
        return libc::ENOMEM;
    }
    // SAFETY: the contract of `posix_memalign`.
    unsafe { result.write(pointer) };
    0
}

/// Like glibc, it rounds an alignment up to a power of two.
#[inline(never)]
pub fn aligned(align: usize, size: usize) -> *mut u8 {
    let Some(align) = align.checked_next_power_of_two() else {
        // SAFETY: the location is this thread's own.
        unsafe { *libc::__errno_location() = libc::EINVAL };
        return null_mut();
    };
    raw::allocate_aligned(size, align, false)
}

#[unsafe(no_mangle)]
extern "C" fn memalign(align: usize, size: usize) -> *mut u8 {
    aligned(align, size)
}

#[unsafe(no_mangle)]
#[unsafe(link_section = "dfwmalloc_entries")]
extern "C" fn aligned_alloc(align: usize, size: usize) -> *mut u8 {
    aligned(align, size)
}

#[unsafe(no_mangle)]
extern "C" fn valloc(size: usize) -> *mut u8 {
    aligned(PAGE_SIZE, size)
}

#[unsafe(no_mangle)]
extern "C" fn pvalloc(size: usize) -> *mut u8 {
    aligned(PAGE_SIZE, size.checked_next_multiple_of(PAGE_SIZE).unwrap_or(usize::MAX))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_usable_size(pointer: *mut u8) -> usize {
    // SAFETY: the contract of `malloc_usable_size`.
    if pointer.is_null() { 0 } else { unsafe { raw::usable_size::<Glibc>(pointer) } }
}
