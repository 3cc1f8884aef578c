//! How much free memory the process may keep. This is the whole of the policy; `docs/architecture.md` explains it.
//!
//! ```text
//! resident = needed + spare          spare pages are free, and could go back to the kernel
//! resident ≤ max(needed × 17/16, learned) + base
//! learned  ≤ max(recent peak of needed × 4/3, 64 MiB)
//! ```
//! `learned` starts at zero, and rises whenever a heap has to fault in again what this limit took from it: see
//! `Usage::learn_from`. While the program only frees, scattered pages get some grace: see [`excess`]. Each heap reports
//! its figures in steps, so that the totals are seldom written.

use core::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use crate::base::field::Field;
use crate::os::{HUGE_PAGE_SIZE, settings};

/// Free pages that any process may keep.
const BASE_ALLOWANCE: usize = 4 << 20;
/// What a process may learn however little it needs at once, such as a pool whose workers take small requests in turn.
const LEARNABLE_BY_ANY: usize = 64 << 20;
/// Control blocks teach no more than this beyond what is needed.
const SPARE_BLOCKS: usize = 16 << 20;
/// The grace is a quarter of the recent peak, up to this.
const MOST_GRACE: usize = 16 << 20;
/// A heap reports once its figures have changed by this much.
const REPORT_STEP: usize = 512 << 10;

#[repr(C, align(64))]
struct Totals {
    resident: AtomicUsize,
    spare: AtomicUsize,
    learned: AtomicUsize,
    growth: AtomicUsize,
    /// The sum of the heaps' `taken_early`.
    taken_early: AtomicUsize,
    /// The most that was needed since the latest timed pass, and between that one and the one before.
    peak: AtomicUsize,
    earlier_peak: AtomicUsize,
    /// The grace has not been enough since the process last grew.
    is_grace_over: AtomicBool,
}

// SAFETY: it consists of atomic integers.
static TOTALS: Totals = unsafe { core::mem::zeroed() };

/// Bytes of pages that the heaps have handed out and not given back since.
pub fn resident() -> usize {
    TOTALS.resident.load(Relaxed)
}

/// The part of [`resident`] that could go back.
pub fn spare() -> usize {
    TOTALS.spare.load(Relaxed)
}

/// All bytes that have ever become resident. It wraps around.
pub fn growth() -> usize {
    TOTALS.growth.load(Relaxed)
}

fn needed() -> usize {
    resident().saturating_sub(spare())
}

fn recent_peak() -> usize {
    TOTALS.peak.load(Relaxed).max(TOTALS.earlier_peak.load(Relaxed))
}

fn most_learned() -> usize {
    match settings::TRIM_THRESHOLD.get() {
        // A program that sets a threshold has said how much it wants kept once its need has passed.
        Some(_) => needed() + needed() / 3,
        None => (recent_peak() + recent_peak() / 3).max(LEARNABLE_BY_ANY),
    }
}

/// What should go back now.
#[derive(Clone, Copy)]
pub struct Excess {
    pub bytes: usize,
    /// Whether only whole huge pages need go.
    pub is_whole_pages_only: bool,
}

/// It is a little more than the limit demands, so that pages go in batches. In a run of frees, a huge page that is partly
/// free is likely to be all free soon, and then goes at a fraction of the cost. So a small excess waits for that.
pub fn excess(change: Change) -> Option<Excess> {
    let (needed, threshold) = (needed(), settings::TRIM_THRESHOLD.get());
    let base = threshold.unwrap_or(BASE_ALLOWANCE);
    let limit = (needed + needed / 16).max(TOTALS.learned.load(Relaxed).min(most_learned())) + base;
    let beyond = resident().checked_sub(limit + 1)?;
    if beyond > (recent_peak() / 4).min(MOST_GRACE) {
        TOTALS.is_grace_over.store(true, Relaxed);
    }
    let has_grace = change == Change::MoreSpare && threshold.is_none() && !TOTALS.is_grace_over.load(Relaxed);
    Some(Excess { bytes: beyond + (base / 2).min(HUGE_PAGE_SIZE), is_whole_pages_only: has_grace })
}

/// Whether the program's own threshold covers all spare pages, so that not even time may take them.
pub fn is_all_wanted() -> bool {
    settings::TRIM_THRESHOLD.get().is_some_and(|threshold| threshold >= spare().max(BASE_ALLOWANCE))
}

/// A timed pass begins: what was needed long ago stops counting.
pub fn begin_pass() {
    TOTALS.earlier_peak.store(TOTALS.peak.swap(needed(), Relaxed), Relaxed);
    TOTALS.learned.fetch_min(most_learned(), Relaxed);
}

/// Which way a report went.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    /// It cannot have broken the limit.
    Harmless,
    MoreSpare,
    MoreResident,
}

/// What a heap's spare pages are.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Spare {
    /// An empty control block serves any size class, so few are enough.
    Blocks,
    /// A gap serves only what fits.
    Gaps,
}

/// One heap's share of the totals, written under its lock. All zeros is valid.
#[repr(C)]
pub struct Usage {
    /// Bytes that the program or a cache holds.
    pub used: Field<usize>,
    /// Bytes of pages that have been handed out and not given back since.
    pub touched: Field<usize>,
    reported_touched: Field<usize>,
    reported_spare: Field<usize>,
    /// Bytes that the limit took lately, and that the heap has not grown by since.
    taken_early: Field<usize>,
    /// Bytes of room that the heap has never had before, and has not grown by yet. Faults there teach nothing.
    new_room: Field<usize>,
}

impl Usage {
    pub const fn none() -> Self {
        // SAFETY: it consists of integers.
        unsafe { core::mem::zeroed() }
    }

    #[inline(always)]
    pub fn is_report_due(&self, spare: usize) -> bool {
        self.touched.get().abs_diff(self.reported_touched.get()) | spare.abs_diff(self.reported_spare.get())
            >= REPORT_STEP
    }

    /// Brings the totals up to date.
    pub fn report(&self, spare: usize, kind: Spare) -> Change {
        let (touched, old_touched, old_spare) =
            (self.touched.get(), self.reported_touched.get(), self.reported_spare.get());
        self.reported_touched.set(touched);
        self.reported_spare.set(spare);
        for (total, new, old) in [(&TOTALS.spare, spare, old_spare), (&TOTALS.resident, touched, old_touched)]
        {
            if new != old {
                total.fetch_add(new.wrapping_sub(old), Relaxed);
            }
        }
        if needed() > TOTALS.peak.load(Relaxed) {
            TOTALS.peak.fetch_max(needed(), Relaxed);
        }
        if touched <= old_touched {
            return if spare > old_spare { Change::MoreSpare } else { Change::Harmless };
        }
        TOTALS.growth.fetch_add(touched - old_touched, Relaxed);
        TOTALS.is_grace_over.store(false, Relaxed);
        let first_faults = self.new_room.get().min(touched - old_touched);
        self.new_room.subtract(first_faults);
        self.learn_from(touched - old_touched - first_faults, spare, kind);
        Change::MoreResident
    }

    fn learn_from(&self, growth: usize, spare: usize, kind: Spare) {
        let missed = growth.min(self.taken_early.get());
        if missed == 0 {
            return;
        }
        self.forget_taken_early(missed);
        let wanted = match resident() + TOTALS.taken_early.load(Relaxed) <= most_learned() {
            // The process could have kept everything. Each lesson costs page faults, so it gets more than it has now.
            true => resident() + spare.min(resident() / 8),
            // It could not, as when workers take turns at large requests. The spare pages of other heaps would not help.
            false => resident().min((needed() + spare).max(LEARNABLE_BY_ANY)),
        };
        let most =
            if kind == Spare::Blocks { (needed() + SPARE_BLOCKS).max(LEARNABLE_BY_ANY) } else { usize::MAX };
        TOTALS.learned.fetch_max(wanted.min(most), Relaxed);
    }

    fn forget_taken_early(&self, bytes: usize) {
        self.taken_early.subtract(bytes);
        TOTALS.taken_early.fetch_sub(bytes, Relaxed);
    }

    /// Records that the heap is larger than it has ever been, by so many bytes.
    pub fn note_new_room(&self, bytes: usize) {
        self.new_room.add(bytes);
    }

    /// The spare bytes at the last report. It may be read without the lock.
    pub fn reported_spare(&self) -> usize {
        self.reported_spare.get()
    }

    /// Records that the limit took so many bytes.
    pub fn note_taken_early(&self, bytes: usize) {
        self.taken_early.add(bytes);
        TOTALS.taken_early.fetch_add(bytes, Relaxed);
    }

    /// Pages that are not missed soon would have gone by now anyway.
    pub fn begin_pass(&self) {
        self.forget_taken_early(self.taken_early.get().div_ceil(2));
    }
}
