//! This thread's signals, as the kernel's sets of 64 bits.

use core::ffi::c_int;

use super::syscall;

/// Blocks signals or sets the mask, as `how` says, and returns the mask before.
pub fn set_mask(how: c_int, mask: u64) -> u64 {
    let mut previous = 0u64;
    let arguments = [how as usize, &raw const mask as usize, &raw mut previous as usize, 8];
    // SAFETY: the kernel's signal sets have eight bytes.
    let _ = unsafe { syscall(libc::SYS_rt_sigprocmask, arguments) };
    previous
}

pub fn pending() -> u64 {
    let mut set = 0u64;
    // SAFETY: the kernel's signal set has eight bytes.
    let _ = unsafe { syscall(libc::SYS_rt_sigpending, [&raw mut set as usize, 8]) };
    set
}

/// Takes back a blocked signal that a call of ours raised, unless it merged with one of the program's.
pub fn take_back(signal: c_int, pending_before: u64) {
    let (set, at_once) = (1u64 << (signal - 1), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    if pending_before & set == 0 {
        let arguments = [&raw const set as usize, 0, &raw const at_once as usize, 8];
        // SAFETY: the kernel reads the set and the time.
        let _ = unsafe { syscall(libc::SYS_rt_sigtimedwait, arguments) };
    }
}
