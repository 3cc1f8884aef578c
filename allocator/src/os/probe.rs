//! Questions that only call stacks and traces put to the kernel.

use super::{PAGE_SIZE, map_metadata, syscall};
use crate::base::field::Field;

/// `rt_sigprocmask` reads its mask before it refuses an unknown operation. Every sandbox allows it.
pub fn can_read(address: usize) -> bool {
    // SAFETY: the call fails either way, and changes nothing.
    address != 0
        && unsafe { syscall(libc::SYS_rt_sigprocmask, [usize::MAX, address, 0, 8]) } == Err(libc::EINVAL)
}

pub fn parent_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_getppid, []) }.unwrap_or(0) as u32
}

/// The kernel clears it even for a fork that runs no handlers, as `_Fork` and `clone` do.
pub fn flag_that_fork_clears() -> Option<&'static Field<bool>> {
    let page = map_metadata(PAGE_SIZE)?;
    // SAFETY: the page is ours for ever, and zeros are a valid flag.
    unsafe {
        let _ = syscall(libc::SYS_madvise, [page, PAGE_SIZE, libc::MADV_WIPEONFORK as usize]);
        Some(&*(page as *const Field<bool>))
    }
}
