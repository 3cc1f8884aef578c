//! Totals over the whole heap.

use core::sync::atomic::Ordering::Relaxed;

use crate::base::address;
use crate::store::arena::{self, Arena, registry};
use crate::store::entry::{ADDRESS_MASK, Entry};
use crate::store::huge;
use crate::thread::{gate, threads};

/// Figures in bytes. They are exact while other threads stand still.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// What the program holds in slots and regular allocations, by usable size.
    pub used: usize,
    /// Address space that is mapped for those, used or not.
    pub mapped: usize,
    /// Free slots that wait in threads' caches, and in the debug heap's quarantine.
    pub cached: usize,
    /// Free memory on pages that have been handed out and not given back since.
    pub dirty: usize,
    /// What the program holds in huge allocations.
    pub huge: usize,
    /// How many huge allocations it holds.
    pub huge_count: usize,
    /// How many arenas there are.
    pub arena_count: usize,
}

impl Statistics {
    /// Adds up every arena. It takes time in proportion to the number of threads.
    pub fn gather() -> Self {
        let _pass_or_refusal = gate::enter();
        let mut totals = Self::default();
        for locked in registry::all().map(Arena::lock) {
            for usage in [&locked.blocks().usage, &locked.regular().usage] {
                totals.used += usage.used.get();
                totals.dirty += usage.touched.get().saturating_sub(usage.used.get());
            }
            totals.mapped += locked.arena.mapped_bytes();
            totals.arena_count += 1;
        }
        for cache in threads::all() {
            totals.cached += cache.while_locked(|| cache.entries().filter_map(slot_size).sum::<usize>());
        }
        totals.cached += crate::features::entry::held_back();
        totals.used = totals.used.saturating_sub(totals.cached);
        let table = huge::HUGE.lock();
        for mapping in table.mappings() {
            if mapping.state.get() == huge::table::USED {
                totals.huge += mapping.size.get();
                totals.huge_count += 1;
            } else {
                totals.mapped += mapping.size.get();
                totals.dirty += mapping.size.get();
            }
        }
        totals
    }
}

fn slot_size(entry: &Entry) -> Option<usize> {
    let address = entry.load(Relaxed) & ADDRESS_MASK;
    Some(arena::owner_of(entry)?.window(address::heap_of(address)).find(address)?.class().size())
}
