//! What `/proc` says of a live process, this one or another. `folder` is that of one of its threads.

use core::ops::Range;

use dfwmalloc_protocol::handshake::Name;
use dfwmalloc_protocol::writer::Writer;

use super::file::File;
use crate::os::{PAGE_SIZE, syscall};

/// A longer command line is cut off.
const COMMAND_LIMIT: usize = 4096;

/// Reads the start of a file. One that cannot be read is empty.
pub fn read<'a>(path: &[&[u8]], buffer: &'a mut [u8]) -> &'a mut [u8] {
    File::open(Name::join(path).as_c_str(), libc::O_RDONLY).map_or(&mut [], |file| file.read_at(0, buffer))
}

/// Writes the notes `command`, `time`, `rss_anon` and `swap`, as far as they can be had.
pub fn describe_process(folder: &[u8], writer: &mut Writer, buffer: &mut [u8]) {
    // First, while the dump has touched the least memory.
    let status = read(&[folder, b"/status"], buffer);
    let sizes = [("rss_anon", kilobytes(status, b"RssAnon:")), ("swap", kilobytes(status, b"VmSwap:"))];

    let limit = buffer.len().min(COMMAND_LIMIT);
    let command = read(&[folder, b"/cmdline"], &mut buffer[..limit]);
    command.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    if !command.is_empty() {
        writer.note("command").text(command.trim_ascii_end());
    }
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is writable. With a valid clock the call cannot fail, so `errno` stays.
    unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &mut now) };
    writer.note("time").time(now.tv_sec.max(0) as u64);
    for (key, size) in sizes {
        if let Some(size) = size {
            writer.note(key).number(size * 1024);
        }
    }
}

fn kilobytes(status: &[u8], key: &[u8]) -> Option<u64> {
    let line = status.split(|byte| *byte == b'\n').find_map(|line| line.strip_prefix(key))?;
    str::from_utf8(line.strip_suffix(b"kB")?.trim_ascii()).ok()?.parse().ok()
}

/// A process's page tables. They agree with `RssAnon`, where `mincore` also counts the swap cache and pages
/// that were only read.
pub struct Pagemap {
    file: File,
    can_scan: bool,
}

// The request `PAGEMAP_SCAN` of <linux/fs.h>, since Linux 6.7.
const PAGEMAP_SCAN: usize = 0xc060_6610;
const PAGE_IS_PRESENT: u64 = 1 << 3;
const PAGE_IS_PFNZERO: u64 = 1 << 5;

#[derive(Default)]
#[repr(C)]
struct Scan {
    size: u64,
    flags: u64,
    start: u64,
    end: u64,
    walk_end: u64,
    runs: u64,
    max_runs: u64,
    max_pages: u64,
    inverted: u64,
    required: u64,
    any_of: u64,
    returned: u64,
}

impl Pagemap {
    /// Fails without `/proc`, and in a process that has changed its user.
    pub fn open(folder: &[u8]) -> Option<Self> {
        let file = File::open(Name::join(&[folder, b"/pagemap"]).as_c_str(), libc::O_RDONLY).ok()?;
        Some(Self { file, can_scan: true })
    }

    /// Does what [`Source::resident`](super::Source::resident) asks for.
    pub fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.can_scan = self.can_scan && self.scan(pages.clone(), mark);
        if !self.can_scan {
            self.read_entries(pages, mark);
        }
    }

    fn scan(&self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) -> bool {
        const PAGE: u64 = PAGE_SIZE as u64;
        let mut runs = [[0u64; 3]; 128];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            start: pages.start * PAGE,
            end: pages.end * PAGE,
            runs: runs.as_mut_ptr() as u64,
            max_runs: runs.len() as u64,
            inverted: PAGE_IS_PFNZERO,
            required: PAGE_IS_PRESENT | PAGE_IS_PFNZERO,
            returned: PAGE_IS_PRESENT,
            ..Scan::default()
        };
        while scan.start < scan.end {
            // SAFETY: the kernel updates `scan`, and writes at most `max_runs` runs.
            let found = unsafe {
                syscall(libc::SYS_ioctl, [self.file.0 as usize, PAGEMAP_SCAN, &raw mut scan as usize])
            };
            let Some(found) = found.ok().filter(|_| scan.walk_end > scan.start) else { return false };
            runs.iter().take(found).for_each(|[start, end, _]| mark(start / PAGE..end / PAGE));
            scan.start = scan.walk_end;
        }
        true
    }

    /// Slower, and takes the shared zero page for resident.
    fn read_entries(&self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        const PRESENT: u64 = 1 << 63;
        let mut buffer = [0; 4096];
        for first in pages.clone().step_by(buffer.len() / 8) {
            let length = ((pages.end - first) as usize * 8).min(buffer.len());
            let entries = self.file.read_at(first * 8, &mut buffer[..length]).as_chunks().0;
            let present =
                (first..).zip(entries).filter(|(_, entry)| u64::from_ne_bytes(**entry) & PRESENT != 0);
            present.for_each(|(page, _)| mark(page..page + 1));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::os;

    #[test]
    fn both_ways_find_the_pages_that_were_written() {
        let start = os::map_metadata(1500 * PAGE_SIZE).unwrap();
        let first = (start / PAGE_SIZE) as u64;
        let written: Vec<u64> = (first..first + 1500).filter(|page| page % 3 == 0).collect();
        // SAFETY: the pages lie in the new mapping.
        written
            .iter()
            .for_each(|page| unsafe { ((*page as usize * PAGE_SIZE) as *mut u8).write_volatile(1) });
        for can_scan in [true, false] {
            let mut pagemap = Pagemap { can_scan, ..Pagemap::open(b"/proc/thread-self").unwrap() };
            let mut found = Vec::new();
            pagemap.resident(first..first + 1500, &mut |pages| found.extend(pages));
            assert_eq!(found, written);
        }
    }
}
