//! The systems that the allocator is made for. On any other, the build or the start stops with one sentence.

use core::ffi::{CStr, c_char};

use super::{PAGE_SIZE, log};

/// The oldest glibc that the tests run on.
const OLDEST_GLIBC: (u32, u32) = (2, 31);

/// Stops the program on a system where it could fail in less obvious ways.
pub fn check() {
    let Some(version) = glibc_version() else {
        refuse(format_args!("this program does not use glibc, and DFWMalloc works with no other C library"))
    };
    let mut numbers = version.split('.').map(str::parse::<u32>);
    if let (Some(Ok(major)), Some(Ok(minor))) = (numbers.next(), numbers.next())
        && (major, minor) < OLDEST_GLIBC
    {
        refuse(format_args!(
            "this is glibc {version}, and DFWMalloc needs {}.{} or later",
            OLDEST_GLIBC.0, OLDEST_GLIBC.1
        ));
    }
    // SAFETY: the call has no precondition.
    let page_size = unsafe { libc::getauxval(libc::AT_PAGESZ) } as usize;
    if page_size != PAGE_SIZE {
        refuse(format_args!("pages have {page_size} bytes here, and DFWMalloc needs pages of {PAGE_SIZE}"));
    }
}

fn glibc_version() -> Option<&'static str> {
    let address: usize;
    // SAFETY: reads an entry of the global offset table, which is null or glibc's function. That returns a constant.
    unsafe {
        core::arch::asm!(".weak gnu_get_libc_version", "mov {}, [rip + gnu_get_libc_version@GOTPCREL]",
            out(reg) address, options(pure, nomem, nostack, preserves_flags));
        let function = core::mem::transmute::<usize, Option<extern "C" fn() -> *const c_char>>(address)?;
        CStr::from_ptr(function()).to_str().ok()
    }
}

/// Ends the process as the loader does when it cannot start a program.
fn refuse(reason: core::fmt::Arguments) -> ! {
    log::message(reason);
    // SAFETY: the call takes no memory.
    let _ = unsafe { super::syscall(libc::SYS_exit_group, [127]) };
    log::abort()
}
