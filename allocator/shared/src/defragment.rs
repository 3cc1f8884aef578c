//! The functions of `dfwmalloc.h` for programs that can move their data. The header documents them.

use core::ffi::c_int;

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_should_move(pointer: *const u8) -> c_int {
    dfwmalloc::should_move(pointer).into()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_move(pointer: *mut u8) -> *mut u8 {
    // SAFETY: the header asks the same of the caller.
    unsafe { dfwmalloc::move_allocation(pointer) }
}
