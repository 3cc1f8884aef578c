//! Which anonymous pages another process maps too, as it does after `fork` until one of them writes.

use std::ops::Range;

use dfwmalloc_protocol::dump::{Mask, Proportional, SHARED_WINDOW};
use dfwmalloc_walker::{PAGE, Source};
use procfs::process::SmapsRollup;

use super::regions::Region;
use crate::process::Process;
use crate::process::pagemap::SharedPages;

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

/// The shared pages, as a dump has them.
pub fn shared_pages(process: &Process, source: &mut dyn Source, regions: &[Region]) -> Vec<(u64, Mask)> {
    let Some(mut shared) = SharedPages::of(process) else { return Vec::new() };
    let mut windows = Windows::default();
    for region in regions.iter().filter(|region| region.anonymous > 0 && region.shared > 0) {
        // The kernel's page of zeros would look shared, and `resident` leaves it out.
        let pages = region.addresses.start / PAGE..region.addresses.end / PAGE;
        let is_all_shared = region.shared >= region.resident && region.anonymous == region.resident;
        source.resident(pages, &mut |run: Range<u64>| {
            run.filter(|&page| is_all_shared || shared.has(page)).for_each(|page| windows.set(page));
        });
    }
    windows.0.iter().map(|(first, words)| (first * PAGE, Mask::from_words(words))).collect()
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
