//! Which pages of a process are its own, and which another process maps too. Asking needs no privilege.

use std::collections::HashMap;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use dfwmalloc_walker::procfs::Entry;

use super::Process;

/// So many entries are read at a time: those of one page table.
const WINDOW: u64 = 512;

/// The entries of `pagemap` for some pages. Those that cannot be read, as after an exit, are not present.
pub fn entries(pagemap: &File, pages: Range<u64>) -> impl Iterator<Item = Entry> + use<> {
    let mut entries = vec![[0; 8]; (pages.end - pages.start) as usize];
    let _ = pagemap.read_exact_at(entries.as_flattened_mut(), pages.start * 8);
    entries.into_iter().map(Entry::from)
}

/// The anonymous pages that another process maps too. The kernel is asked once about each.
pub struct SharedPages {
    pagemap: File,
    windows: HashMap<u64, Bits>,
    /// The latest window, by its first page.
    recent: (u64, Bits),
}

type Bits = [u64; WINDOW as usize / 64];

impl SharedPages {
    pub fn of(process: &Process) -> Option<Self> {
        let pagemap = File::open(process.live_thread().ok()?.folder.join("pagemap")).ok()?;
        Some(Self { pagemap, windows: HashMap::new(), recent: (u64::MAX, Bits::default()) })
    }

    pub fn has(&mut self, page: u64) -> bool {
        let first = page / WINDOW * WINDOW;
        if self.recent.0 != first {
            let read = || {
                let mut bits = Bits::default();
                for (bit, entry) in entries(&self.pagemap, first..first + WINDOW).enumerate() {
                    bits[bit / 64] |= u64::from(entry.is_shared()) << (bit % 64);
                }
                bits
            };
            self.recent = (first, *self.windows.entry(first).or_insert_with(read));
        }
        self.recent.1[(page % WINDOW / 64) as usize] >> (page % 64) & 1 == 1
    }
}
