//! Pointers from glibc's own allocator, which `__libc_malloc` still leads to.

use core::ffi::CStr;
use core::mem::transmute;
use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use dfwmalloc::raw::{self, Foreign};

use crate::symbols;

pub struct Glibc;

/// One of glibc's functions, found on first use.
struct Function {
    name: &'static CStr,
    address: AtomicUsize,
}

static FREE: Function = Function { name: c"__libc_free", address: AtomicUsize::new(0) };
static USABLE_SIZE: Function = Function { name: c"malloc_usable_size", address: AtomicUsize::new(0) };
static IS_IN_USE: AtomicBool = AtomicBool::new(false);

/// Must run before `dlopen` redirects libc's names.
#[cfg(not(feature = "archive"))]
pub fn find_functions() {
    USABLE_SIZE.address();
}

impl Function {
    /// Zero if there is none. The first answer stays, because a later lookup may find our own function.
    fn address(&self) -> usize {
        if self.address.load(Relaxed) == 0 {
            let found = symbols::find_in_libc(self.name).unwrap_or(0);
            let _ = self.address.compare_exchange(0, found, Relaxed, Relaxed);
        }
        self.address.load(Relaxed)
    }

    /// The function's address. Stops the program if `pointer` plainly is not glibc's.
    fn for_pointer(&self, pointer: *mut u8) -> usize {
        if !IS_IN_USE.load(Relaxed) && has_allocated() {
            IS_IN_USE.store(true, Relaxed);
        }
        let has_header = raw::is_mapped((pointer as usize).wrapping_sub(8));
        match self.address() {
            address if address != 0 && IS_IN_USE.load(Relaxed) && has_header => address,
            _ => raw::not_allocated(pointer as usize),
        }
    }
}

fn has_allocated() -> bool {
    symbols::find_in_libc(c"__libc_mallinfo").is_some_and(|address| {
        // SAFETY: that is the function's type.
        let figures = unsafe { transmute::<usize, extern "C" fn() -> libc::mallinfo>(address)() };
        figures.arena != 0 || figures.hblks != 0
    })
}

impl Foreign for Glibc {
    unsafe fn free(pointer: *mut u8) {
        // SAFETY: that is the function's type, and the pointer is not ours. `errno` is this thread's own.
        unsafe {
            let errno = *libc::__errno_location();
            transmute::<usize, unsafe extern "C" fn(*mut u8)>(FREE.for_pointer(pointer))(pointer);
            *libc::__errno_location() = errno;
        }
    }

    unsafe fn usable_size(pointer: *mut u8) -> usize {
        // SAFETY: that is the function's type, and the pointer is not ours.
        unsafe {
            transmute::<usize, unsafe extern "C" fn(*mut u8) -> usize>(USABLE_SIZE.for_pointer(pointer))(
                pointer,
            )
        }
    }
}
