//! What the libraries that can be inspected export besides.

use core::ffi::c_int;

/// Shells and others leave by `_exit`, which runs no exit handlers; `dfwmalloc-fragtool run -o` wants their dump too.
#[unsafe(no_mangle)]
pub extern "C" fn _exit(status: c_int) -> ! {
    dfwmalloc::inspect::at_exit();
    // SAFETY: glibc's other name for the same function, which has no preconditions.
    unsafe { _Exit(status) }
}

unsafe extern "C" {
    fn _Exit(status: c_int) -> !;
}
