//! The systems that the allocator is made for. On any other, the build or the start stops with one sentence.

use core::ffi::{CStr, c_char};

use super::{PAGE_SIZE, log};

/// The oldest glibc that the tests run on.
const OLDEST_GLIBC: (u32, u32) = (2, 31);

/// Stops the program on a system where it could fail in less obvious ways.
pub fn check() {
    // SAFETY: the calls have no precondition.
    let [loader_base, page_size] =
        [libc::AT_BASE, libc::AT_PAGESZ].map(|key| unsafe { libc::getauxval(key) });
    match glibc_version() {
        Some((major, minor)) if (major, minor) < OLDEST_GLIBC => refuse(format_args!(
            "this is glibc {major}.{minor}, and DFWMalloc needs {}.{} or later",
            OLDEST_GLIBC.0, OLDEST_GLIBC.1
        )),
        // A static program may have left the function out.
        None if loader_base != 0 => refuse(format_args!(
            "this program does not use glibc, and DFWMalloc works with no other C library"
        )),
        _ if page_size as usize != PAGE_SIZE => refuse(format_args!(
            "pages have {page_size} bytes here, and DFWMalloc needs pages of {PAGE_SIZE}"
        )),
        _ => {}
    }
}

/// The address of something in the C library, or zero. With a weak reference, a library that lacks it still
/// loads us, and [`check`] can say what is wrong.
macro_rules! weak_address {
    ($name:literal) => {{
        let address: usize;
        // It reads an entry of the global offset table.
        core::arch::asm!(concat!(".weak ", $name), concat!("mov {}, [rip + ", $name, "@GOTPCREL]"),
            out(reg) address, options(pure, nomem, nostack, preserves_flags));
        address
    }};
}
pub(crate) use weak_address;

pub fn glibc_version() -> Option<(u32, u32)> {
    // SAFETY: that is the function's type, and it returns a constant.
    let text = unsafe {
        let address = weak_address!("gnu_get_libc_version");
        CStr::from_ptr(core::mem::transmute::<usize, Option<extern "C" fn() -> *const c_char>>(address)?())
    };
    let mut numbers = text.to_str().ok()?.split('.').map(|number| number.parse().ok());
    numbers.next()?.zip(numbers.next()?)
}

/// Ends the process as the loader does when it cannot start a program.
fn refuse(reason: core::fmt::Arguments) -> ! {
    log::message(reason);
    // SAFETY: the call takes no memory.
    let _ = unsafe { super::syscall(libc::SYS_exit_group, [127]) };
    log::abort()
}
