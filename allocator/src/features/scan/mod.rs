//! Checks of the allocator's own metadata, against stray writes and flipped bits.
//!
//! Most facts are stored twice: a block's count beside its bitmask, an arena's totals beside its counts,
//! an extent's length at both ends. `blocks`, `totals` and `regular` only compare them. On a fault, `repair`
//! and `retag` go over the whole arena, let the facts that agree outvote the one that does not, and rebuild
//! the rest. A block whose bitmask is outvoted is retired, because nothing else says which slots are free.

mod blocks;
mod caches;
mod regular;
mod repair;
mod retag;
#[cfg(test)]
mod tests;
mod totals;

use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::base::address::{ARENA_COUNT, BLOCK_HEAPS, HEAP_COUNT, REGULAR_HEAP};
use crate::features::entry;
use crate::os::log;
use crate::store::arena::{Arena, Heaps, registry};
use crate::store::regular::table::GROUP_PAGES;
use crate::thread::gate;

/// What is wrong, to be read after "damaged".
type Fault = &'static str;

fn ensure(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

/// What scans have done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ScanReport {
    /// Faults that were mended with nothing lost.
    pub repaired: usize,
    /// Control blocks and runs of pages that will not be allocated from again.
    pub retired: usize,
    /// How often the scan reached the end of the heap.
    pub passes: usize,
}

static REPAIRED: AtomicUsize = AtomicUsize::new(0);
static RETIRED: AtomicUsize = AtomicUsize::new(0);
static PASSES: AtomicUsize = AtomicUsize::new(0);
/// The next [`Step`], packed. Zero is the start of a pass, because no arena has that number.
static NEXT_STEP: AtomicUsize = AtomicUsize::new(0);

impl ScanReport {
    /// The sum of all scans so far.
    pub fn total() -> Self {
        Self {
            repaired: REPAIRED.load(Relaxed),
            retired: RETIRED.load(Relaxed),
            passes: PASSES.load(Relaxed),
        }
    }
}

/// The place of a heap, for the steps that compare an arena's lists and totals with its heaps.
const TOTALS: usize = REGULAR_HEAP + 1;

/// One unit of a scan's budget: a control block, a group of the regular heap's pages, or some totals.
#[derive(Clone, Copy)]
struct Step {
    arena: &'static Arena,
    heap: usize,
    index: usize,
}

impl Step {
    fn first_of(arena: &'static Arena) -> Self {
        Self { arena, heap: 0, index: 0 }.or_later()
    }

    fn all_of(arena: &'static Arena) -> impl Iterator<Item = Self> {
        core::iter::successors(Some(Self::first_of(arena)), |step| step.next_in_arena())
    }

    /// This step if it exists, or else the arena's next one. The totals always exist.
    #[inline(never)]
    fn or_later(mut self) -> Self {
        let steps_in = |heap| match heap {
            ..BLOCK_HEAPS => self.arena.window(heap).size.get() >> crate::base::address::block_bits(heap),
            REGULAR_HEAP => self.arena.regular_pages().div_ceil(GROUP_PAGES),
            _ => 0,
        };
        while self.heap != TOTALS && self.index >= steps_in(self.heap) {
            (self.heap, self.index) = (self.heap + 1, 0);
        }
        self
    }

    fn next_in_arena(self) -> Option<Self> {
        (!self.is_last()).then(|| Self { index: self.index + 1, ..self }.or_later())
    }

    fn next(self) -> Option<Self> {
        self.next_in_arena().or_else(|| self.arena.older.get().map(Self::first_of))
    }

    fn is_last(self) -> bool {
        self.heap == TOTALS && self.index > 0
    }

    fn is_about_regular_heap(self) -> bool {
        self.heap == REGULAR_HEAP || self.is_last()
    }

    fn pack(self) -> usize {
        (self.index * HEAP_COUNT + self.heap) * ARENA_COUNT + self.arena.number.get()
    }

    fn unpack(packed: usize) -> Option<Self> {
        let (arena, rest) = (registry::arena(packed % ARENA_COUNT)?, packed / ARENA_COUNT);
        Some(Self { arena, heap: rest % HEAP_COUNT, index: rest / HEAP_COUNT })
    }

    fn check(self, heaps: &Heaps) -> Result<(), Fault> {
        match self.heap {
            TOTALS if self.is_last() => regular::check_totals(&heaps.regular),
            TOTALS => totals::check(&heaps.blocks),
            REGULAR_HEAP => regular::check_group(&heaps.regular, self.index),
            heap => blocks::check(heaps.blocks.heap(heap), self.index),
        }
    }

    /// Checks, and repairs the arena if that finds a fault.
    fn mend(self, heaps: &Heaps) -> Option<(Fault, Retired)> {
        let fault = self.check(heaps).err()?;
        let retired = match self.is_about_regular_heap() {
            true => retag::repair(&heaps.regular),
            false => repair::repair(&heaps.blocks),
        };
        Some((fault, retired))
    }

    fn scan(self, report: &mut ScanReport) {
        let Some((fault, retired)) = self.mend(&self.arena.lock_untouched()) else { return };
        let arena = self.arena.number.get();
        match retired.count {
            0 => log::message(format_args!("scan: damaged {fault} in arena {arena}: repaired")),
            count => log::message(format_args!(
                "scan: damaged {fault} in arena {arena}: retired {count} ({} bytes), the last at {:#x}",
                retired.bytes, retired.last
            )),
        }
        report.repaired += usize::from(retired.count == 0);
        report.retired += retired.count;
    }
}

/// What a repair gave up on.
#[derive(Default)]
struct Retired {
    count: usize,
    bytes: usize,
    last: usize,
}

impl Retired {
    fn add(&mut self, address: usize, bytes: usize) {
        *self = Self { count: self.count + 1, bytes: self.bytes + bytes, last: address };
    }
}

/// Checks the next `budget` steps of the heap's metadata, mends what it can, and logs what it finds.
///
/// A step is one control block, 2 MiB of a regular heap, or half of one arena's lists and totals. A call ends
/// early once it has made a whole pass, so `usize::MAX` scans everything.
pub fn scan(budget: usize) -> ScanReport {
    let _pass = gate::wait();
    let mut report = ScanReport::default();
    let mut next = Step::unpack(NEXT_STEP.load(Relaxed));
    let most_passes = 1 + usize::from(next.is_some());
    for _ in 0..budget {
        let Some(step) = next.or_else(|| registry::all().next().map(Step::first_of)) else { break };
        step.scan(&mut report);
        next = step.next();
        report.passes += usize::from(next.is_none());
        if report.passes == most_passes {
            break;
        }
    }
    NEXT_STEP.store(next.map_or(0, Step::pack), Relaxed);
    REPAIRED.fetch_add(report.repaired, Relaxed);
    RETIRED.fetch_add(report.retired, Relaxed);
    PASSES.fetch_add(report.passes, Relaxed);
    entry::scan(budget);
    report
}

/// Checks all metadata, thread caches included, and changes nothing. Logs the faults and returns their number.
pub fn audit() -> usize {
    let _pass = gate::wait();
    let in_arenas: usize = registry::all().map(audit_arena).sum();
    // The caches are checked against the arenas, which must be sound for that.
    let in_caches = if in_arenas == 0 { caches::audit() } else { 0 };
    in_arenas + in_caches + entry::audit()
}

fn audit_arena(arena: &'static Arena) -> usize {
    let mut faults = 0;
    for step in Step::all_of(arena) {
        // Totals would only repeat a fault of their parts.
        let outcome =
            if step.heap == TOTALS && faults > 0 { Ok(()) } else { step.check(&arena.lock_untouched()) };
        if let Err(fault) = outcome {
            log::message(format_args!("audit: damaged {fault} in arena {}", arena.number.get()));
            faults += 1;
        }
    }
    faults
}
