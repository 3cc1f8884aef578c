//! What `/proc` says of a live process, this one or another. `folder` is that of one of its threads.

use core::ops::Range;

use dfwmalloc_protocol::handshake::Name;
use dfwmalloc_protocol::writer::Writer;
use dfwmalloc_walker::procfs::{self, PagemapFile};

use crate::os::file::File;

/// Reads the start of a file. One that cannot be read is empty.
pub fn read<'a>(path: &[&[u8]], buffer: &'a mut [u8]) -> &'a mut [u8] {
    File::open(Name::join(path).as_c_str(), libc::O_RDONLY).map_or(&mut [], |file| file.read_at(0, buffer))
}

/// Writes the notes `command`, `time`, `rss_anon` and `swap`, as far as they can be had.
pub fn describe_process(folder: &[u8], writer: &mut Writer, buffer: &mut [u8]) {
    let mut now = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `now` is writable. With a valid clock the call cannot fail, so `errno` stays.
    unsafe { libc::clock_gettime(libc::CLOCK_REALTIME, &mut now) };
    let mut read_file = |name: &str, buffer: &mut [u8]| read(&[folder, b"/", name.as_bytes()], buffer).len();
    procfs::describe_process(&mut read_file, now.tv_sec.max(0) as u64, writer, buffer);
}

/// A process's page tables.
pub struct Pagemap(procfs::Pagemap<File>);

impl Pagemap {
    /// Fails without `/proc`, and in a process that has changed its user.
    pub fn open(folder: &[u8]) -> Option<Self> {
        let file = File::open(Name::join(&[folder, b"/pagemap"]).as_c_str(), libc::O_RDONLY).ok()?;
        Some(Self(procfs::Pagemap::new(file)))
    }

    /// Does what [`Source::resident`](super::Source::resident) asks for.
    pub fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.0.resident(pages, mark);
    }
}

impl PagemapFile for File {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> usize {
        File::read_at(self, offset, buffer).len()
    }

    unsafe fn ioctl(&self, request: usize, argument: usize) -> Option<usize> {
        // SAFETY: the caller vouches for the argument.
        unsafe { File::ioctl(self, request, argument) }.ok()
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::os::{self, PAGE_SIZE};

    /// A kernel before 6.7.
    struct WithoutScan(File);

    impl PagemapFile for WithoutScan {
        fn read_at(&self, offset: u64, buffer: &mut [u8]) -> usize {
            self.0.read_at(offset, buffer).len()
        }

        unsafe fn ioctl(&self, _: usize, _: usize) -> Option<usize> {
            None
        }
    }

    #[test]
    fn both_ways_find_the_pages_that_were_written() {
        let start = os::map_metadata(1500 * PAGE_SIZE).unwrap();
        let first = (start / PAGE_SIZE) as u64;
        let written: Vec<u64> = (first..first + 1500).filter(|page| page % 3 == 0).collect();
        // SAFETY: the pages lie in the new mapping.
        written
            .iter()
            .for_each(|page| unsafe { ((*page as usize * PAGE_SIZE) as *mut u8).write_volatile(1) });
        let (mut scanned, mut listed) = (Vec::new(), Vec::new());
        Pagemap::open(b"/proc/thread-self")
            .unwrap()
            .resident(first..first + 1500, &mut |it| scanned.extend(it));
        let file = WithoutScan(File::open(c"/proc/thread-self/pagemap", libc::O_RDONLY).unwrap());
        procfs::Pagemap::new(file).resident(first..first + 1500, &mut |it| listed.extend(it));
        assert_eq!((&scanned, &listed), (&written, &written));
    }
}
