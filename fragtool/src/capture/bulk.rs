//! Large reads of a running process. Copying is most of the time that a dump of glibc's heap takes.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;
use std::thread;

use dfwmalloc_walker::PAGE;
use dfwmalloc_walker::procfs::Entry;
use nix::sys::uio::{RemoteIoVec, process_vm_readv};
use nix::unistd::Pid;
use procfs::{Current, LoadAverage};

use crate::process::pagemap;

/// A shorter read gains nothing from a look at the page tables.
const LEAST_DIRECT: usize = 32 << 10;
/// A shorter part does not pay for a thread.
const LEAST_PART: usize = 1 << 20;

static PROCESSORS: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

/// On a busy machine, waiting for a helper to get its turn takes longer than its work.
fn idle_processors() -> usize {
    let running = LoadAverage::current().map_or(usize::MAX, |load| load.cur as usize);
    PROCESSORS.saturating_sub(running)
}

/// The memory of one process: the id of a thread, and its files in `/proc`.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    pub thread: Pid,
    pub memory: &'a File,
    pub pagemap: &'a File,
}

impl Reader<'_> {
    pub fn read(self, address: u64, bytes: &mut [u8]) -> bool {
        let most_parts = bytes.len() / LEAST_PART;
        let parts = if most_parts > 1 { most_parts.min(1 + idle_processors()) } else { 1 };
        // Where the tool may start no thread, it reads the rest itself.
        parts > 1 && self.read_by_threads(address, bytes, parts) || self.read_part(address, bytes)
    }

    fn read_by_threads(self, address: u64, bytes: &mut [u8], parts: usize) -> bool {
        let length = bytes.len().div_ceil(parts).next_multiple_of(PAGE as usize);
        let (own, rest) = bytes.split_at_mut(length.min(bytes.len()));
        thread::scope(|scope| {
            let helpers = Vec::from_iter(rest.chunks_mut(length).zip(1..).map(|(part, index)| {
                let start = address.wrapping_add(index * length as u64);
                thread::Builder::new().spawn_scoped(scope, move || self.read_part(start, part))
            }));
            self.read_part(address, own)
                && helpers.into_iter().all(|helper| helper.is_ok_and(|it| it.join().unwrap_or(false)))
        })
    }

    /// `process_vm_readv` is faster than the file. But it pins the pages, and for that the kernel gives the process a
    /// copy of each that it shares since a `fork`. So it gets only pages that nobody else has.
    fn read_part(self, address: u64, bytes: &mut [u8]) -> bool {
        let remote = [RemoteIoVec { base: address as usize, len: bytes.len() }];
        let is_direct = bytes.len() >= LEAST_DIRECT && self.is_exclusive(address, bytes.len() as u64);
        is_direct
            && process_vm_readv(self.thread, &mut [IoSliceMut::new(bytes)], &remote) == Ok(remote[0].len)
            || self.memory.read_exact_at(bytes, address).is_ok()
    }

    fn is_exclusive(self, address: u64, length: u64) -> bool {
        let pages = address / PAGE..address.saturating_add(length).div_ceil(PAGE);
        pagemap::entries(self.pagemap, pages).all(Entry::is_exclusive)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_threads_reads_the_same_bytes() {
        let [memory, pagemap] =
            ["/proc/self/mem", "/proc/self/pagemap"].map(|path| File::open(path).unwrap());
        let reader = Reader { thread: Pid::this(), memory: &memory, pagemap: &pagemap };
        let original = Vec::from_iter((0..300_001u32).flat_map(u32::to_le_bytes));
        for parts in 1..=4 {
            let mut copy = vec![0; original.len()];
            assert!(reader.read_by_threads(original.as_ptr() as u64, &mut copy, parts) && copy == original);
            assert!(!reader.read_by_threads(0, &mut copy, parts));
        }
    }
}
