//! Everything that is specific to x86-64 Linux with glibc.
//!
//! System calls are made directly, so they never change `errno` and no interposed wrapper can call
//! back into `malloc`. Each returns the kernel's error number.

#[cfg(feature = "fragtool")]
#[allow(dead_code, reason = "the debug heap uses the rest")]
pub mod descriptor;
pub mod environment;
pub mod fork;
pub mod instructions;
pub mod lock;
pub mod log;
pub mod log_callback;
pub mod per_thread;
pub mod platform;
#[cfg(feature = "fragtool")]
#[allow(dead_code, reason = "the debug heap uses the rest")]
pub mod probe;
pub mod region;
pub mod settings;
pub mod sync;
pub mod tls;

use core::arch::asm;
use core::ops::Range;
use core::sync::atomic::AtomicU32;

#[cfg(feature = "fragtool")]
pub use crate::base::config::ADDRESS_BITS;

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

/// Why memory could not be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MapError {
    /// The heap is full, or someone else holds the range. Another arena may do.
    Blocked,
    /// The kernel has no more for this process.
    NoMemory,
}

fn mmap(address: usize, size: usize, flags: i32) -> Result<usize, Errno> {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let flags = (libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | flags) as usize;
    // SAFETY: without MAP_FIXED, mmap replaces nothing.
    unsafe { syscall(libc::SYS_mmap, [address, size, access, flags, usize::MAX, 0]) }
}

/// Maps zeroed memory wherever the kernel likes.
pub fn map_anywhere(size: usize) -> Option<usize> {
    mmap(0, size, 0).ok()
}

/// Maps zeroed memory for a table of which little may ever be touched.
pub fn map_metadata(size: usize) -> Option<usize> {
    map_anywhere(size).inspect(|&address| advise_huge_pages(address..address + size, false))
}

/// Maps zeroed memory, on small pages, exactly at `range` and never over someone else's.
pub fn map_at(range: Range<usize>) -> Result<(), MapError> {
    match mmap(range.start, range.len(), libc::MAP_FIXED_NOREPLACE) {
        Ok(address) if address == range.start => {
            advise_huge_pages(range, false);
            Ok(())
        }
        Ok(elsewhere) => {
            // SAFETY: just mapped, by a kernel before 4.17 or an emulator that took the address as a hint.
            unsafe { unmap(elsewhere..elsewhere + range.len()) };
            Err(MapError::Blocked)
        }
        Err(libc::EEXIST | libc::EINVAL) => Err(MapError::Blocked),
        Err(_) => Err(MapError::NoMemory),
    }
}

/// Returns whether the range is gone.
///
/// # Safety
/// The range is ours, and nothing in it is used again.
pub unsafe fn unmap(range: Range<usize>) -> bool {
    // SAFETY: the caller's promise.
    range.is_empty() || unsafe { syscall(libc::SYS_munmap, [range.start, range.len()]) }.is_ok()
}

/// Resizes a mapping, moving its pages if need be, and returns its address.
///
/// # Safety
/// The range is one mapping of ours, and on success its old address is not used again.
pub unsafe fn remap(range: Range<usize>, size: usize) -> Option<usize> {
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_mremap, [range.start, range.len(), size, libc::MREMAP_MAYMOVE as usize]) }.ok()
}

/// Gives pages back, and returns whether they now read as zero. They do not if they are locked.
///
/// # Safety
/// The range is ours, and nothing in it is in use.
pub unsafe fn purge(range: Range<usize>) -> bool {
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_madvise, [range.start, range.len(), libc::MADV_DONTNEED as usize]) }.is_ok()
}

/// Asks for huge pages or forbids them. It is only advice, so failure does not matter.
pub fn advise_huge_pages(range: Range<usize>, wanted: bool) {
    let advice = if wanted { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    // SAFETY: this advice changes no contents.
    let _ = unsafe { syscall(libc::SYS_madvise, [range.start, range.len(), advice as usize]) };
}

/// Sets the low bit of one byte for each resident page from `start` on.
pub fn residency(start: usize, pages: &mut [u8]) -> Result<(), Errno> {
    // SAFETY: the kernel writes one byte for each page, which is what `pages` has.
    unsafe { syscall(libc::SYS_mincore, [start, pages.len() * PAGE_SIZE, pages.as_mut_ptr() as usize]) }
        .map(drop)
}

/// Whether anything is mapped at an address. It says yes if the kernel will not tell.
pub fn is_mapped(address: usize) -> bool {
    let page = address / PAGE_SIZE * PAGE_SIZE;
    // SAFETY: with this flag, the call only looks the range up.
    unsafe { syscall(libc::SYS_msync, [page, PAGE_SIZE, libc::MS_ASYNC as usize]) != Err(libc::ENOMEM) }
}

/// Fills `bytes` from the kernel's generator, and returns whether it could.
pub fn random_bytes(bytes: &mut [u8], may_block: bool) -> bool {
    let flags = if may_block { 0 } else { libc::GRND_NONBLOCK as usize };
    loop {
        // SAFETY: the kernel writes at most `bytes.len()` bytes.
        match unsafe { syscall(libc::SYS_getrandom, [bytes.as_mut_ptr() as usize, bytes.len(), flags]) } {
            Err(libc::EINTR) => {}
            result => return result == Ok(bytes.len()),
        }
    }
}

/// A random number for placing heaps. Without `getrandom` it inherits the randomness of the thread stack's address.
pub fn random_word() -> usize {
    let mut bytes = [0; 8];
    if random_bytes(&mut bytes, false) {
        return usize::from_ne_bytes(bytes);
    }
    (bytes.as_ptr() as usize ^ precise_microseconds() as usize).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16
}

/// Monotonic time, good to a few milliseconds. It needs no system call.
pub fn coarse_milliseconds() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable. With a valid clock the call cannot fail, so `errno` stays.
    unsafe { libc::clock_gettime(libc::CLOCK_MONOTONIC_COARSE, &mut time) };
    time.tv_sec as u64 * 1000 + time.tv_nsec as u64 / 1_000_000
}

pub fn precise_microseconds() -> u64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is writable.
    let _ =
        unsafe { syscall(libc::SYS_clock_gettime, [libc::CLOCK_MONOTONIC as usize, &raw mut time as usize]) };
    time.tv_sec as u64 * 1_000_000 + time.tv_nsec as u64 / 1000
}

/// The processor's time-stamp counter.
#[cfg(feature = "debug")]
pub fn time_stamp() -> u64 {
    // SAFETY: every x86-64 processor has the instruction.
    unsafe { core::arch::x86_64::_rdtsc() }
}

pub fn sleep_milliseconds(duration: u64) {
    let time =
        libc::timespec { tv_sec: (duration / 1000) as i64, tv_nsec: (duration % 1000) as i64 * 1_000_000 };
    // SAFETY: `time` is readable.
    let _ = unsafe { syscall(libc::SYS_nanosleep, [&raw const time as usize]) };
}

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

/// Starts loading a range into the processor's cache.
#[cfg(feature = "crypto")]
#[inline]
pub fn prefetch(range: Range<usize>) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for line in range.step_by(64) {
        // SAFETY: a prefetch never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line as *const i8) };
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
