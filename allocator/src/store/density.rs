//! Whether the program touches all of the large blocks that it allocates, so that huge pages would waste nothing.
//!
//! Some memory is left on small pages as a *sample*, because there the page map tells what was touched. A sample that
//! turns out dense earns *credit* for huge pages. What it was spent on last is the next sample: if that
//! is full of data the credit is renewed, and if it holds only zeros a sample on small pages is due. One sparse sample
//! forfeits everything. A program that turns from full buffers to roomy ones thus wastes the credit, or more if it
//! writes all over buffers of many huge pages: those are only charged for their ends.

use core::ops::Range;

use super::allowance;
use crate::base::field::Field;
use crate::os::{HUGE_PAGE_SIZE, PAGE_SIZE, touched};

/// Fewer pages than this say too little about the program.
const SMALLEST_SAMPLE: usize = 16 * PAGE_SIZE;
/// The credit is half of the evidence up to this, and beyond that a sixteenth of it or of the resident heap.
pub const USUAL_CREDIT: usize = 16 << 20;
/// What a roomy allocation is likely to waste, however large it is: a huge page at either end.
const MOST_CHARGED: usize = 2 * HUGE_PAGE_SIZE;
/// Sparse samples in a row are looked at less and less often, down to one in two to the power of this.
const MOST_DOUBT: u8 = 5;

/// The record of one kind of allocation. All zeros is valid, and means no evidence.
#[repr(C)]
pub struct Density {
    sample_start: Field<usize>,
    /// Bytes handed out since the last sparse sample, and up to the last dense one.
    handed_out: Field<usize>,
    evidence: Field<usize>,
    credit: Field<usize>,
    sample_size: Field<u32>,
    is_sample_on_huge_pages: Field<bool>,
    /// The last sample was on huge pages, and held nothing else.
    has_seen_zeros: Field<bool>,
    doubt: Field<u8>,
    samples_to_skip: Field<u8>,
}

impl Density {
    pub const fn unknown() -> Self {
        // SAFETY: it consists of integers.
        unsafe { core::mem::zeroed() }
    }

    fn sample(&self) -> Range<usize> {
        self.sample_start.get()..self.sample_start.get() + self.sample_size.get() as usize
    }

    fn set_sample_size(&self, bytes: usize) {
        let most = if self.is_sample_on_huge_pages.get() { 2 * USUAL_CREDIT } else { HUGE_PAGE_SIZE };
        self.sample_size.set(bytes.min(most) as u32);
    }

    /// Notes fresh memory that stays on small pages, and that stands for `bytes` of its kind.
    pub fn set_sample(&self, addresses: Range<usize>, bytes: usize) {
        self.sample_start.set(addresses.start);
        self.is_sample_on_huge_pages.set(false);
        self.set_sample_size(addresses.len());
        self.handed_out.update(|total| total.saturating_add(bytes));
    }

    /// Adds a new allocation to the sample, if it follows directly.
    #[inline]
    pub fn extend_sample(&self, addresses: Range<usize>) {
        if self.sample().end == addresses.start {
            self.set_sample_size(addresses.end - self.sample_start.get());
        }
    }

    /// Drops the sample if it meets pages that are going back, because it would look sparse.
    pub fn forget_sample_in(&self, addresses: Range<usize>) {
        if self.sample().start < addresses.end && addresses.start < self.sample().end {
            self.set_sample(0..0, 0);
        }
    }

    /// Looks at the sample, which the program has had time to fill.
    pub fn judge(&self) {
        let (sample, is_on_huge_pages) = (self.sample(), self.is_sample_on_huge_pages.get());
        self.set_sample(0..0, 0);
        if sample.len() < SMALLEST_SAMPLE {
            return;
        }
        if let Some(left) = self.samples_to_skip.get().checked_sub(1) {
            self.handed_out.set(0);
            return self.samples_to_skip.set(left);
        }
        let is_most = |bytes: usize| 4 * bytes >= 3 * sample.len();
        let is_dense = if is_on_huge_pages {
            let written = touched::written_bytes(sample.clone());
            if written == 0 {
                return self.has_seen_zeros.set(true);
            }
            is_most(written)
        } else {
            // Zeros on huge pages were untouched memory, unless the program fills this sample with zeros too.
            is_most(touched::present_bytes(sample.clone()))
                && !(self.has_seen_zeros.get() && is_most(touched::written_bytes(sample.clone())))
        };
        self.has_seen_zeros.set(false);
        if is_dense {
            self.doubt.update(|doubt| doubt.saturating_sub(1));
        } else {
            self.handed_out.set(0);
            self.samples_to_skip.set((1 << self.doubt.get()) - 1);
            self.doubt.update(|doubt| MOST_DOUBT.min(doubt + 1));
        }
        let evidence = self.handed_out.get();
        self.evidence.set(evidence);
        self.credit.set((evidence / 2).min(USUAL_CREDIT).max(evidence.min(allowance::resident()) / 16));
    }

    /// Whether the last sample was dense, and what came before it is not dwarfed by an allocation of this size.
    pub fn vouches_for(&self, bytes: usize) -> bool {
        self.evidence.get() > 0 && bytes <= HUGE_PAGE_SIZE.max(self.evidence.get().saturating_mul(2))
    }

    pub fn has_credit(&self) -> bool {
        self.credit.get() > 0
    }

    /// Returns whether `bytes` may go on huge pages, and charges for them: with `may_all_be_wasted`, in full and in
    /// advance. `latest` is memory that came in fresh, and that can be the sample.
    pub fn spend(&self, latest: Range<usize>, bytes: usize, may_all_be_wasted: bool) -> bool {
        let (price, deposit) = if may_all_be_wasted { (bytes, bytes) } else { (bytes.min(MOST_CHARGED), 1) };
        if self.credit.get() < deposit || !self.vouches_for(bytes) {
            return false;
        }
        self.credit.update(|credit| credit.saturating_sub(price));
        self.set_sample(0..0, bytes);
        if self.credit.get() < deposit {
            self.sample_start.set(latest.start);
            self.is_sample_on_huge_pages.set(true);
            self.set_sample_size(latest.len());
        }
        true
    }
}
