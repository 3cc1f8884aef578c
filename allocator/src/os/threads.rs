//! Threads: who they are, and how they wait for each other.

use core::arch::asm;
use core::sync::atomic::AtomicU32;

use super::syscall;

/// Sleeps until woken, unless `word` differs from `expected`.
pub fn futex_wait(word: &AtomicU32, expected: u32) {
    let wait = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: `word` is a live 32-bit atomic.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, wait, expected as usize]) };
}

pub fn futex_wake_one(word: &AtomicU32) {
    let wake = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: `word` is a live 32-bit atomic.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, wake, 1]) };
}

/// Makes [`barrier_on_all_threads`] available. That is quick only while the process has one thread.
pub fn enable_barriers() {
    // SAFETY: the call takes no memory.
    let _ =
        unsafe { syscall(libc::SYS_membarrier, [libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED as usize]) };
}

/// Acts as a full fence in every thread of the process, and returns whether it could.
pub fn barrier_on_all_threads() -> bool {
    // SAFETY: the call takes no memory.
    unsafe { syscall(libc::SYS_membarrier, [libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED as usize]) }.is_ok()
}

/// Whether glibc knows that the process has one thread. It does not before version 2.32.
#[inline(always)]
pub fn is_single_threaded() -> bool {
    let flag: *const u8;
    // SAFETY: reads an entry of the global offset table, which is null or points to glibc's flag. Only a
    // lone thread changes the flag.
    unsafe {
        asm!(".weak __libc_single_threaded", "mov {}, [rip + __libc_single_threaded@GOTPCREL]", out(reg) flag,
            options(pure, nomem, nostack, preserves_flags));
        !flag.is_null() && *flag != 0
    }
}

pub fn process_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_getpid, []) }.unwrap_or(0) as u32
}

pub fn thread_id() -> u32 {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) }.unwrap_or(0) as u32
}

/// How many threads the process has; `None` without `/proc`.
pub fn thread_count() -> Option<u64> {
    // SAFETY: `stat` holds only integers; the kernel fills it, and reads the path up to its zero.
    unsafe {
        let mut folder: libc::stat = core::mem::zeroed();
        let path = c"/proc/self/task".as_ptr() as usize;
        syscall(libc::SYS_newfstatat, [libc::AT_FDCWD as usize, path, &raw mut folder as usize]).ok()?;
        folder.st_nlink.checked_sub(2)
    }
}

/// Whether the kernel says that a thread of this process has ended.
pub fn thread_has_ended(process: u32, thread: u32) -> bool {
    // SAFETY: signal 0 is never delivered.
    unsafe { syscall(libc::SYS_tgkill, [process as usize, thread as usize, 0]) == Err(libc::ESRCH) }
}

/// How many processors this thread may run on; at least one.
pub fn processor_count() -> usize {
    let mut mask = [0u64; 16];
    // SAFETY: the kernel writes at most that many bytes.
    match unsafe { syscall(libc::SYS_sched_getaffinity, [0, size_of_val(&mask), mask.as_mut_ptr() as usize]) }
    {
        Ok(_) => mask.iter().map(|word| word.count_ones() as usize).sum::<usize>().max(1),
        // The machine has more of them than the mask has bits, or will not tell.
        Err(_) => 64 * mask.len(),
    }
}

/// Gives this thread the name that `ps` shows.
pub fn name_thread(name: &core::ffi::CStr) {
    // SAFETY: the kernel reads at most 16 bytes of the string.
    let _ = unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_NAME as usize, name.as_ptr() as usize]) };
}
