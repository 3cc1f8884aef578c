//! The two functions that `dfwmalloc_inline.h` calls.

use core::ffi::c_int;
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use dfwmalloc::raw::{self, INLINE_LAYOUT, Precalc};

use crate::symbols;

/// The signature holds for all releases. `precalc` arrives set up to call `malloc` and `free`.
#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_inline_prepare(layout: u32, size: usize, precalc: *mut Precalc) -> c_int {
    if layout != INLINE_LAYOUT {
        return refuse(layout);
    }
    if let Some(prepared) = Precalc::for_size(size).filter(|_| malloc_is_ours()) {
        // SAFETY: the header passes a `struct malloc_calc`, and the layouts agree.
        unsafe { precalc.write(prepared) };
    }
    0
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_inline_unprepared() -> ! {
    raw::stop(format_args!("malloc_precalc was called before dfwmalloc_prepare"))
}

fn refuse(layout: u32) -> c_int {
    static HAS_WARNED: AtomicBool = AtomicBool::new(false);
    if !HAS_WARNED.swap(true, Relaxed) {
        raw::message(format_args!(
            "inline allocation is off: the program's dfwmalloc_inline.h has layout {layout} and this library \
             {INLINE_LAYOUT}; compile the program with this library's header"
        ));
    }
    // SAFETY: the location is this thread's own.
    unsafe { *libc::__errno_location() = libc::ENOTSUP };
    -1
}

/// Another allocator, a sanitizer or a recorder that comes before us must see every call.
fn malloc_is_ours() -> bool {
    let mut first_is_ours = None;
    symbols::for_each_object(&mut |object| {
        first_is_ours = first_is_ours.or_else(|| object.function(c"malloc").map(|_| object.holds_us()));
    });
    // A static program exports nothing.
    first_is_ours.unwrap_or(true)
}
