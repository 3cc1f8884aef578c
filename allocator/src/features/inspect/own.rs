//! This process as the source of a dump.

use core::ops::Range;
use core::sync::atomic::{AtomicU8, AtomicU32, AtomicU64, Ordering::Acquire};

use dfwmalloc_protocol::writer::{Digits, Sink, Writer};
use dfwmalloc_walker::{self as walker, PAGE, Scratch, Source, THREAD_NAME_SIZE};

use super::procfs::{self, Pagemap, describe_process};
use super::workspace::Workspace;
use crate::features::published::{self, DESCRIPTION};
use crate::os;
use crate::os::region::UnmapBlocker;
use crate::store::arena::{Arena, registry};

/// `/proc/self` shows little once the main thread has ended.
const FOLDER: &[u8] = b"/proc/thread-self";

/// Passes a dump of this process's heap to `sink`, in pieces, and returns whether it took all of it.
/// The sink may allocate. A dump that is under way is waited for, for a few seconds at most.
pub fn dump(sink: Sink) -> bool {
    dump_of(None, sink)
}

/// Like [`dump`], for one arena and those that continue it, or for all.
pub(crate) fn dump_of(only: Option<&'static Arena>, sink: Sink) -> bool {
    Workspace::wait_for().is_some_and(|mut workspace| write(only, workspace.scratch(), "call", sink))
}

/// Safe in a signal handler.
pub fn write(only: Option<&'static Arena>, scratch: &mut Scratch, method: &'static str, sink: Sink) -> bool {
    let mut source = OwnMemory { method, only, pagemap: None, _keeps_blocks_mapped: UnmapBlocker::acquire() };
    walker::write(&DESCRIPTION.layout, published::roots(), &mut source, scratch, sink).is_whole
}

struct OwnMemory {
    method: &'static str,
    only: Option<&'static Arena>,
    /// Opened at first use, after the threads' names have been read, so that one spare descriptor is enough.
    pagemap: Option<Option<Pagemap>>,
    _keeps_blocks_mapped: UnmapBlocker,
}

impl Source for OwnMemory {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        // SAFETY: the walker asks only for metadata that the published description leads to. That is never
        // unmapped, except for control blocks, which the blocker keeps. Other threads write it atomically,
        // and the acquire loads pair with their releases.
        unsafe {
            match (address | bytes.len() as u64).trailing_zeros() {
                3.. => (address..).step_by(8).zip(bytes.as_chunks_mut().0).for_each(|(address, word)| {
                    *word = (*(address as *const AtomicU64)).load(Acquire).to_ne_bytes();
                }),
                2 => (address..).step_by(4).zip(bytes.as_chunks_mut().0).for_each(|(address, word)| {
                    *word = (*(address as *const AtomicU32)).load(Acquire).to_ne_bytes();
                }),
                _ => (address..).zip(bytes).for_each(|(address, byte)| {
                    *byte = (*(address as *const AtomicU8)).load(Acquire);
                }),
            }
        }
        true
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        match self.pagemap.get_or_insert_with(|| Pagemap::open(FOLDER)) {
            Some(pagemap) => pagemap.resident(pages, mark),
            None => ask_mincore(pages, mark),
        }
    }

    fn describe(&mut self, writer: &mut Writer, buffer: &mut [u8]) {
        writer.note("pid").number(os::process_id().into());
        describe_process(FOLDER, writer, buffer);
        writer.note("method").text(self.method.as_bytes());
    }

    fn shows_arena(&self, number: u64) -> bool {
        self.only.is_none()
            || registry::arena(number as usize).is_some_and(|arena| arena.continues(self.only))
    }

    fn milliseconds(&mut self) -> Option<u64> {
        Some(os::precise_microseconds() / 1000)
    }

    fn thread_name<'a>(&mut self, thread: u32, buffer: &'a mut [u8; THREAD_NAME_SIZE]) -> Option<&'a [u8]> {
        match &*procfs::read(&[b"/proc/self/task/", &Digits::decimal(thread.into()), b"/comm"], buffer) {
            [] if os::thread_has_ended(os::process_id(), thread) => None,
            line => Some(line.strip_suffix(b"\n").unwrap_or(line)),
        }
    }
}

/// `mincore` refuses a range with a hole, so such a range is halved until the parts are whole.
fn ask_mincore(pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
    let mut buffer = [0; 1024];
    let (mut first, mut step) = (pages.start, buffer.len());
    while first < pages.end {
        let flags = &mut buffer[..step.min((pages.end - first) as usize)];
        match os::residency((first * PAGE) as usize, flags) {
            Ok(()) => {
                (first..)
                    .zip(&*flags)
                    .filter(|(_, flag)| *flag & 1 != 0)
                    .for_each(|(page, _)| mark(page..page + 1));
                first += flags.len() as u64;
                step = (step * 2).min(buffer.len());
            }
            Err(libc::ENOMEM) if step > 1 => step /= 2,
            Err(libc::ENOMEM) => first += 1,
            // Readers count every page as resident when that is not known.
            Err(_) => return mark(first..pages.end),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::vec::Vec;

    use super::*;
    use crate::os::PAGE_SIZE;

    #[test]
    fn mincore_gets_past_a_hole() {
        let start = os::map_metadata(3000 * PAGE_SIZE).unwrap();
        let written = [0, 6, 9, 1500, 2999].map(|page| (start / PAGE_SIZE + page) as u64);
        // SAFETY: all these pages lie in the new mapping.
        unsafe {
            written.iter().for_each(|page| ((page * PAGE) as *mut u8).write_volatile(1));
            os::unmap(start + 7 * PAGE_SIZE..start + 8 * PAGE_SIZE);
        }
        let mut found = Vec::new();
        ask_mincore(written[0]..written[0] + 3000, &mut |pages| found.extend(pages));
        // Another test may map something into the hole.
        found.retain(|page| *page != written[0] + 7);
        assert_eq!(found, written);
    }
}
