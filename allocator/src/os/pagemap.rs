//! Which pages the program has touched, from `/proc/self/pagemap`. `mincore` would be quicker, but systemd's usual
//! system-call filter kills a process that calls it.

use core::ops::Range;

use super::{PAGE_SIZE, syscall};

/// Small, because this runs on the program's thread stack.
const PAGES_IN_A_READ: usize = 128;
const PRESENT_OR_SWAPPED: u64 = 3 << 62;

/// How many of the pages in a range have memory behind them. `None` if the process may not read its page map.
pub fn touched_pages(addresses: Range<usize>) -> Option<usize> {
    let (path, flags) =
        (c"/proc/self/pagemap".as_ptr() as usize, (libc::O_RDONLY | libc::O_CLOEXEC) as usize);
    // SAFETY: the path is a C string. The file is not kept open, because programs close what they do not know.
    let file = unsafe { syscall(libc::SYS_openat, [libc::AT_FDCWD as usize, path, flags]) }.ok()?;
    let pages = addresses.start / PAGE_SIZE..addresses.end / PAGE_SIZE;
    let count_from = |first: usize| {
        let mut buffer = [0u64; PAGES_IN_A_READ];
        let entries = &mut buffer[..PAGES_IN_A_READ.min(pages.end - first)];
        let arguments = [file, entries.as_mut_ptr() as usize, size_of_val(entries), first * size_of::<u64>()];
        // SAFETY: the kernel writes at most the bytes of `entries`.
        unsafe { syscall(libc::SYS_pread64, arguments) }.ok()?;
        Some(entries.iter().filter(|&entry| entry & PRESENT_OR_SWAPPED != 0).count())
    };
    let count = pages.clone().step_by(PAGES_IN_A_READ).map(count_from).sum();
    // SAFETY: the file was opened above.
    let _ = unsafe { syscall(libc::SYS_close, [file]) };
    count
}
