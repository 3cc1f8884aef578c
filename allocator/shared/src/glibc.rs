//! Pointers from glibc's own allocator, which `__libc_malloc` and `RTLD_DEEPBIND` libraries still use.

use core::ffi::CStr;
use core::mem::transmute;
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dfwmalloc::raw::{self, Foreign, PAGE_SIZE};

use crate::symbols;

pub struct Glibc;

/// One of glibc's functions, found on first use.
struct Function {
    name: &'static CStr,
    address: AtomicUsize,
}

static FREE: Function = Function { name: c"__libc_free", address: AtomicUsize::new(0) };
static USABLE_SIZE: Function = Function { name: c"malloc_usable_size", address: AtomicUsize::new(0) };

impl Function {
    /// The function's address. Stops the program if `pointer` plainly is not glibc's.
    fn for_pointer(&self, pointer: *mut u8) -> usize {
        if self.address.load(Relaxed) == 0 && has_allocated() {
            self.address.store(symbols::find_elsewhere(self.name).unwrap_or(0), Relaxed);
        }
        let header_page = (pointer as usize).wrapping_sub(8) / PAGE_SIZE * PAGE_SIZE;
        let is_unmapped = raw::residency(header_page, &mut [0]) == Err(libc::ENOMEM);
        match self.address.load(Relaxed) {
            address if address != 0 && !is_unmapped => address,
            _ => raw::not_allocated(pointer as usize),
        }
    }
}

fn has_allocated() -> bool {
    symbols::find_elsewhere(c"__libc_mallinfo").is_some_and(|address| {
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
