//! Mapping memory, and giving it back.

use core::ops::Range;

use super::{Errno, PAGE_SIZE, syscall};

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

/// Whether the kernel would grant that many bytes now.
pub fn can_map(size: usize) -> bool {
    // SAFETY: just mapped, and unknown to anyone.
    map_anywhere(size).inspect(|&probe| _ = unsafe { unmap(probe..probe + size) }).is_some()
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

/// Resizes a mapping, moving its pages if need be, and returns its address. It is `Blocked` if the program's own
/// `madvise` or `mprotect` has split the mapping.
///
/// # Safety
/// The range is one mapping of ours, and on success its old address is not used again.
pub unsafe fn remap(range: Range<usize>, size: usize) -> Result<usize, MapError> {
    // SAFETY: the caller's promise.
    unsafe { syscall(libc::SYS_mremap, [range.start, range.len(), size, libc::MREMAP_MAYMOVE as usize]) }
        .map_err(|error| if error == libc::ENOMEM { MapError::NoMemory } else { MapError::Blocked })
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

/// Breaks up the huge page that holds the page at `address`, if there is one. Without that, a huge page of which a
/// part goes back leaves RSS but stays allocated, and charged to its cgroup, until the machine runs short.
///
/// The kernel declines if another process shares the huge page after `fork`, if it is locked or pinned for I/O,
/// and before Linux 5.4. Some versions before 6.7 decline too once a part is unmapped, so this comes first.
pub fn split_huge_page(address: usize) {
    // SAFETY: this advice changes no contents.
    let _ = unsafe { syscall(libc::SYS_madvise, [address, PAGE_SIZE, libc::MADV_COLD as usize]) };
}

/// Sets the low bit of one byte for each resident page from `start` on. systemd's usual filter kills a process for
/// this call, so only a dump makes it, and only where it cannot read the page map.
#[cfg(feature = "fragtool")]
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
