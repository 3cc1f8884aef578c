//! Everything that is specific to x86-64 Linux with glibc.
//!
//! System calls are made directly, so they never change `errno` and no interposed wrapper can call
//! back into `malloc`. Each returns the kernel's error number.

mod clock;
#[allow(dead_code, reason = "dumps and the debug heap use the rest")]
pub mod descriptor;
pub mod environment;
#[cfg_attr(not(feature = "fragtool"), allow(dead_code, reason = "dumps use the rest"))]
pub mod file;
pub mod fork;
pub mod guarded;
pub mod instructions;
pub mod lock;
pub mod log;
pub mod log_callback;
mod memory;
pub mod per_thread;
pub mod platform;
#[cfg(feature = "fragtool")]
#[allow(dead_code, reason = "the debug heap uses the rest")]
pub mod probe;
mod random;
pub mod region;
pub mod settings;
#[cfg_attr(not(feature = "fragtool"), allow(dead_code, reason = "dumps use it"))]
pub mod signals;
pub mod sync;
mod threads;
pub mod tls;
pub mod touched;

use core::arch::asm;

pub use clock::*;
pub use memory::*;
pub use random::*;
pub use threads::*;

/// Bytes in a page.
pub const PAGE_SIZE: usize = 4096;
pub const HUGE_PAGE_SIZE: usize = 2 << 20;

/// An error number from the kernel.
pub type Errno = i32;

/// Makes a system call with up to six arguments.
///
/// # Safety
/// The arguments are valid for that call.
#[inline]
pub unsafe fn syscall<const N: usize>(number: libc::c_long, given: [usize; N]) -> Result<usize, Errno> {
    let argument = |index: usize| given.get(index).copied().unwrap_or(0);
    let result: isize;
    // SAFETY: the kernel's calling convention; the caller vouches for the arguments.
    unsafe {
        asm!("syscall", inlateout("rax") number as isize => result,
            in("rdi") argument(0), in("rsi") argument(1), in("rdx") argument(2),
            in("r10") argument(3), in("r8") argument(4), in("r9") argument(5),
            lateout("rcx") _, lateout("r11") _, options(nostack));
    }
    if (-4095..0).contains(&result) { Err(-result as Errno) } else { Ok(result as usize) }
}

pub fn write_stderr(mut bytes: &[u8]) {
    while !bytes.is_empty() {
        // SAFETY: `bytes` is readable.
        match unsafe { syscall(libc::SYS_write, [2, bytes.as_ptr() as usize, bytes.len()]) } {
            Ok(written @ 1..) => bytes = bytes.get(written..).unwrap_or_default(),
            Err(libc::EINTR) => {}
            _ => return,
        }
    }
}
