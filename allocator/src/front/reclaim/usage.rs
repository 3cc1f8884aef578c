//! How much of a heap's resident memory is free, and how much of that it may keep while others grow.

use crate::base::field::Field;
use crate::os;

/// Growth is answered in batches of this size.
const GROWTH_BATCH: usize = 256 << 10;
/// Free memory that is never squeezed: this much, plus a share of what is in use.
const KEPT_BYTES: usize = 256 << 10;
const KEPT_SHARE: usize = 3;
/// Pages that are needed again within this time should not have been squeezed.
const REGRET_MS: u64 = 100;
/// Each byte that is regretted spares this many, so that a busy heap learns its needs in a few faults.
const REGRET_FACTOR: usize = 4;

/// Not libc's clock: a program may replace that with one that allocates, and the arena is locked.
fn now_ms() -> u64 {
    os::precise_microseconds() / 1000
}

/// Written under the arena's lock. All zeros is valid.
#[repr(C)]
pub struct Usage {
    /// Bytes that the program or a cache holds.
    pub used: Field<usize>,
    /// Bytes of pages that have been handed out and not given back since.
    pub touched: Field<usize>,
    /// Growth that `make_room` has not heard of yet.
    grown: Field<usize>,
    /// More free bytes to keep, because squeezing them only caused page faults. Halves with each pass.
    allowance: Field<usize>,
    squeezed_at: Field<u64>,
}

impl Usage {
    /// Records pages that were not resident and are about to be.
    #[inline]
    pub fn note_growth(&self, bytes: usize, may_have_been_squeezed: bool) {
        self.touched.add(bytes);
        let regrets = may_have_been_squeezed && bytes > 0 && now_ms() < self.squeezed_at.get() + REGRET_MS;
        if regrets { self.allowance.add(bytes * REGRET_FACTOR) } else { self.grown.add(bytes) }
    }

    #[inline(always)]
    pub fn take_growth(&self) -> usize {
        let grown = self.grown.get();
        if grown < GROWTH_BATCH {
            return 0;
        }
        self.grown.set(0);
        grown
    }

    /// Free bytes beyond what the heap may keep. Some may share their pages with slots in use.
    #[inline(always)]
    pub fn spare(&self) -> usize {
        let used = self.used.get();
        self.touched.get().saturating_sub(used + used / KEPT_SHARE + KEPT_BYTES + self.allowance.get())
    }

    /// Has `purge` give back up to `wanted` spare bytes, leaving `kept`, and returns how many it did.
    pub fn squeeze(&self, wanted: usize, kept: usize, purge: impl FnOnce(usize) -> usize) -> usize {
        let bytes = wanted.min(self.spare().saturating_sub(kept));
        let purged = if bytes > 0 { purge(bytes) } else { 0 };
        if purged > 0 {
            self.squeezed_at.set(now_ms());
        }
        purged
    }

    pub fn begin_pass(&self) {
        self.allowance.update(|bytes| bytes / 2);
    }
}
