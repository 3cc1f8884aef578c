//! What only call stacks, plans and traces ask of the kernel and the processor.

use core::arch::asm;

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

/// Reads a word that may belong to another function's frame.
///
/// # Safety
/// The word is readable.
#[inline(always)]
pub unsafe fn read_word(address: usize) -> usize {
    let word;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("mov {}, [{}]", lateout(reg) word, in(reg) address, options(readonly, nostack, preserves_flags))
    };
    word
}

/// `rip`, `rsp` and `rbp` of the function into which this is inlined.
#[inline(always)]
pub fn frame_registers() -> [usize; 3] {
    let (ip, sp, bp);
    // SAFETY: only reads registers. `rbp` comes first, in case it is chosen for an output.
    unsafe {
        asm!("mov {bp}, rbp", "mov {sp}, rsp", "lea {ip}, [rip]", bp = out(reg) bp, sp = out(reg) sp,
            ip = out(reg) ip, options(nomem, preserves_flags));
    }
    [ip, sp, bp]
}

/// The body of a naked function of four arguments. It jumps to `$function` with two more: a reference to the
/// return address, and `rbp`.
macro_rules! jump_with_frame {
    ($function:path) => {
        core::arch::naked_asm!("mov r8, rsp", "mov r9, rbp", "jmp {}", sym $function)
    };
}
pub(crate) use jump_with_frame;

/// Runs `$otherwise` unless a number is below a static `AtomicUsize`. The compiler would not fold that load into
/// the comparison.
macro_rules! unless_below {
    ($number:expr, $limit:path, $otherwise:block) => {
        core::arch::asm!("cmp {}, [rip + {}]", "jae {}", in(reg) $number, sym $limit, label $otherwise,
            options(readonly, nostack))
    };
}
pub(crate) use unless_below;
