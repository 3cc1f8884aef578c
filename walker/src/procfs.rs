//! What `/proc` says of a live process, this one or another. The caller makes the system calls.

use core::ops::Range;

use dfwmalloc_protocol::writer::Writer;

use crate::source::PAGE;

/// A longer command line is cut off.
const COMMAND_LIMIT: usize = 4096;

/// Reads the start of the process's file with this name, and returns the length: zero if it cannot be read.
pub type ReadFile<'a> = &'a mut dyn FnMut(&str, &mut [u8]) -> usize;

/// Writes the notes `command`, `time`, `rss_anon` and `swap`, as far as they can be had. `now` is in seconds
/// since 1970.
pub fn describe_process(read: ReadFile, now: u64, writer: &mut Writer, buffer: &mut [u8]) {
    // First, while the dump has touched the least memory.
    let length = read("status", buffer);
    let status = buffer.get(..length).unwrap_or_default();
    let sizes = [("rss_anon", kilobytes(status, b"RssAnon:")), ("swap", kilobytes(status, b"VmSwap:"))];

    let limit = buffer.len().min(COMMAND_LIMIT);
    let length = read("cmdline", &mut buffer[..limit]);
    let command = buffer.get_mut(..length).unwrap_or_default();
    command.iter_mut().filter(|byte| **byte == 0).for_each(|byte| *byte = b' ');
    if !command.is_empty() {
        writer.note("command").text(command.trim_ascii_end());
    }
    writer.note("time").time(now);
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

/// An open `/proc/PID/pagemap`.
pub trait PagemapFile {
    /// Reads as much as there is from `offset` on, and returns the length.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> usize;

    /// The system call's result, unless it fails.
    ///
    /// # Safety
    /// `argument` must be valid for the request.
    unsafe fn ioctl(&self, request: usize, argument: usize) -> Option<usize>;
}

/// A process's page tables. They agree with `RssAnon`, where `mincore` also counts the swap cache and pages
/// that were only read.
pub struct Pagemap<F> {
    file: F,
    can_scan: bool,
}

// The request `PAGEMAP_SCAN` of <linux/fs.h>, since Linux 6.7.
const PAGEMAP_SCAN: usize = 0xc060_6610;
const PAGE_IS_PRESENT: u64 = 1 << 3;
const PAGE_IS_SWAPPED: u64 = 1 << 4;
const PAGE_IS_PFNZERO: u64 = 1 << 5;

/// What `pagemap` says of one page.
#[derive(Clone, Copy)]
pub struct Entry(u64);

impl Entry {
    const PRESENT: u64 = 1 << 63;
    const SWAPPED: u64 = 1 << 62;
    const OF_FILE: u64 = 1 << 61;
    const EXCLUSIVE: u64 = 1 << 56;

    /// Whether it is resident, and no other process maps it.
    pub fn is_exclusive(self) -> bool {
        self.0 & (Self::PRESENT | Self::EXCLUSIVE) == Self::PRESENT | Self::EXCLUSIVE
    }

    /// Whether it is resident and anonymous, and another process maps it too. The kernel's page of zeros looks so.
    pub fn is_shared(self) -> bool {
        self.0 & (Self::PRESENT | Self::OF_FILE | Self::EXCLUSIVE) == Self::PRESENT
    }
}

impl From<[u8; 8]> for Entry {
    fn from(bytes: [u8; 8]) -> Self {
        Self(u64::from_ne_bytes(bytes))
    }
}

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

impl<F: PagemapFile> Pagemap<F> {
    /// Reads them from this file.
    pub fn new(file: F) -> Self {
        Self { file, can_scan: true }
    }

    /// Does what [`Source::resident`](crate::Source::resident) asks for.
    pub fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.find(PAGE_IS_PRESENT, Entry::PRESENT, pages, mark);
    }

    /// Does what [`Source::swapped`](crate::Source::swapped) asks for.
    pub fn swapped(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.find(PAGE_IS_SWAPPED, Entry::SWAPPED, pages, mark);
    }

    fn find(&mut self, category: u64, bit: u64, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.can_scan = self.can_scan && self.scan(category, pages.clone(), mark);
        if !self.can_scan {
            self.read_entries(bit, pages, mark);
        }
    }

    fn scan(&self, category: u64, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) -> bool {
        let mut runs = [[0u64; 3]; 128];
        let mut scan = Scan {
            size: size_of::<Scan>() as u64,
            start: pages.start * PAGE,
            end: pages.end * PAGE,
            runs: runs.as_mut_ptr() as u64,
            max_runs: runs.len() as u64,
            inverted: PAGE_IS_PFNZERO,
            required: category | PAGE_IS_PFNZERO,
            returned: category,
            ..Scan::default()
        };
        while scan.start < scan.end {
            // SAFETY: the kernel updates `scan`, and writes at most `max_runs` runs.
            let found = unsafe { self.file.ioctl(PAGEMAP_SCAN, &raw mut scan as usize) };
            let Some(found) = found.filter(|_| scan.walk_end > scan.start) else { return false };
            runs.iter().take(found).for_each(|[start, end, _]| mark(start / PAGE..end / PAGE));
            scan.start = scan.walk_end;
        }
        true
    }

    /// Slower, and takes the shared zero page for resident.
    fn read_entries(&self, bit: u64, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        let mut buffer = [0; 4096];
        for first in pages.clone().step_by(buffer.len() / 8) {
            let length = ((pages.end - first) as usize * 8).min(buffer.len());
            let length = self.file.read_at(first * 8, &mut buffer[..length]);
            let entries = buffer.get(..length).unwrap_or_default().as_chunks().0;
            let found = (first..).zip(entries).filter(|(_, entry)| u64::from_ne_bytes(**entry) & bit != 0);
            found.for_each(|(page, _)| mark(page..page + 1));
        }
    }
}
