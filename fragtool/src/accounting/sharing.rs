//! Which anonymous pages another process maps too, as it does after `fork` until one of them writes.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use dfwmalloc_protocol::dump::{Mask, Proportional, SHARED_WINDOW};
use dfwmalloc_walker::{PAGE, Source};
use procfs::process::SmapsRollup;

use super::regions::Region;
use crate::process::Process;

// The bits of an entry of `pagemap`. Reading them needs no privilege.
const IS_PRESENT: u64 = 1 << 63;
const IS_OF_FILE: u64 = 1 << 61;
const IS_EXCLUSIVE: u64 = 1 << 56;

/// The kernel's sums over all mappings.
pub struct Rollup(SmapsRollup);

impl Rollup {
    pub fn of(process: &Process) -> Option<Self> {
        process.parse("smaps_rollup").ok().map(Self)
    }

    /// A figure by its name there, in bytes.
    pub fn get(&self, name: &str) -> Option<u64> {
        self.0.memory_map_rollup.iter().next()?.extension.map.get(name).copied()
    }
}

/// Linux has these figures since 5.3.
pub fn proportional(process: &Process) -> Option<Proportional> {
    let rollup = Rollup::of(process)?;
    Some(Proportional {
        anonymous: rollup.get("Pss_Anon")?,
        shared_memory: rollup.get("Pss_Shmem")?,
        file_pages: rollup.get("Pss_File")?,
    })
}

pub fn pagemap(process: &Process) -> Option<File> {
    File::open(process.live_thread().ok()?.folder.join("pagemap")).ok()
}

/// Tells whether a page is shared. It is quickest for pages in order.
pub fn probe(pagemap: &File) -> impl FnMut(u64) -> bool {
    let mut entries = Entries { pagemap, first: 0, bytes: Vec::new(), end: u64::MAX };
    move |page| entries.is_shared(page)
}

/// The shared pages, as a dump has them.
pub fn shared_pages(process: &Process, source: &mut dyn Source, regions: &[Region]) -> Vec<(u64, Mask)> {
    let Some(pagemap) = pagemap(process) else { return Vec::new() };
    let mut windows = Windows::default();
    for region in regions.iter().filter(|region| region.anonymous > 0 && region.shared > 0) {
        // The kernel's page of zeros would look shared, and `resident` leaves it out.
        let pages = region.addresses.start / PAGE..region.addresses.end / PAGE;
        let mut entries = Entries { pagemap: &pagemap, first: 0, bytes: Vec::new(), end: pages.end };
        let is_all_shared = region.shared >= region.resident && region.anonymous == region.resident;
        source.resident(pages, &mut |run: Range<u64>| {
            run.filter(|&page| is_all_shared || entries.is_shared(page)).for_each(|page| windows.set(page));
        });
    }
    windows.0.iter().map(|(first, words)| (first * PAGE, Mask::from_words(words))).collect()
}

/// The entries of `pagemap` for one mapping, read some at a time.
struct Entries<'a> {
    pagemap: &'a File,
    first: u64,
    bytes: Vec<u8>,
    end: u64,
}

impl Entries<'_> {
    fn is_shared(&mut self, page: u64) -> bool {
        if !(self.first..self.first + self.bytes.len() as u64 / 8).contains(&page) {
            self.first = page;
            self.bytes.clear();
            self.bytes.resize((self.end - page).min(512) as usize * 8, 0);
            // A process that has exited has no shared pages.
            let _ = self.pagemap.read_exact_at(&mut self.bytes, page * 8);
        }
        let entry = u64::from_ne_bytes(self.bytes.as_chunks().0[(page - self.first) as usize]);
        entry & (IS_PRESENT | IS_OF_FILE | IS_EXCLUSIVE) == IS_PRESENT
    }
}

/// The first page of each window, and its bits.
#[derive(Default)]
struct Windows(Vec<(u64, Vec<u64>)>);

impl Windows {
    /// Pages come in order. One that does not was seen before.
    fn set(&mut self, page: u64) {
        if self.0.last().is_none_or(|(first, _)| page >= first + SHARED_WINDOW) {
            self.0.push((page, Vec::new()));
        }
        let Some((first, words)) = self.0.last_mut().filter(|(first, _)| page >= *first) else { return };
        let bit = (page - *first) as usize;
        words.resize(words.len().max(bit / 64 + 1), 0);
        words[bit / 64] |= 1 << (bit % 64);
    }
}
