//! Which regular allocations go on huge pages. The one that enters a clean huge page decides for all of it.

use core::ops::Range;

use super::Regular;
use super::table::{GROUP_PAGES, Kind};
use crate::base::config::HUGE_PAGES_FROM;
use crate::os::{HUGE_PAGE_SIZE, PAGE_SIZE, settings};
use crate::store::density::USUAL_CREDIT;

const _: () = assert!(GROUP_PAGES * PAGE_SIZE == HUGE_PAGE_SIZE);

impl Regular {
    /// For pages that are being handed out, and whose dirty bits are still as they were.
    pub(super) fn choose_page_size(&self, pages: Range<usize>, zeroed: bool) {
        self.take_from_ahead(&pages);
        let mut run = self.clean_huge_pages(&pages);
        if run.is_empty() {
            return self.density.extend_sample(self.addresses(pages));
        }
        let (bytes, is_small) =
            (run.len() * PAGE_SIZE, !(HUGE_PAGES_FROM..).contains(&self.usage.used.get()));
        // Large alignments leave gaps that the rest of a huge page would be lost in.
        if !settings::huge_pages_allowed() || self.extent_before(pages.start, Kind::Gap).len() > pages.len() {
            return;
        }
        let may_be_table = zeroed && pages.len() >= GROUP_PAGES;
        let density = if may_be_table { &self.table_density } else { &self.density };
        if !is_small {
            density.judge();
        }
        // Full and roomy blocks may alternate, so a sample on huge pages takes in those before this one.
        let fresh = run.start * PAGE_SIZE..run.end.min(pages.end) * PAGE_SIZE;
        let earlier =
            self.region.start_of_advice_up_to(fresh.start).max(fresh.start.saturating_sub(USUAL_CREDIT));
        let latest = self.region.addresses(if may_be_table { fresh.start } else { earlier }..fresh.end);
        if is_small || !density.spend(latest, bytes, may_be_table) {
            density.set_sample(self.region.addresses(fresh), bytes);
            run.start += GROUP_PAGES;
            if run.is_empty() || is_small || may_be_table || !density.vouches_for(bytes) {
                return;
            }
        }
        // If the last huge page went back and is chosen again, its rest must stay clean.
        if !run.contains(&self.ahead_start.get()) {
            self.give_up_ahead();
        }
        // SAFETY: these pages are free, or not yet the program's.
        unsafe { self.region.want_huge_pages(run.start * PAGE_SIZE..run.end * PAGE_SIZE) };
        self.ahead_start.set(pages.end);
        self.ahead_end.set(run.end);
        debug_assert_eq!(self.dirty_pages(self.ahead()), 0);
    }

    /// The first run of huge pages that start within new pages, and of which nothing is resident or in use.
    fn clean_huge_pages(&self, pages: &Range<usize>) -> Range<usize> {
        let free_end = self.extent_from(pages.end, Kind::Gap).end;
        let is_clean = |&first: &usize| {
            first + GROUP_PAGES <= free_end && self.dirty_pages(first..first + GROUP_PAGES) == 0
        };
        let starts = (pages.start.next_multiple_of(GROUP_PAGES)..pages.end).step_by(GROUP_PAGES);
        let mut clean = starts.skip_while(|first| !is_clean(first)).take_while(is_clean);
        clean.next().map_or(0..0, |first| first..clean.last().unwrap_or(first) + GROUP_PAGES)
    }

    /// Invariant: these pages are clean, and lie in a gap. Only then does every allocation of them pass through here.
    pub fn ahead(&self) -> Range<usize> {
        self.ahead_start.get()..self.ahead_end.get()
    }

    fn take_from_ahead(&self, pages: &Range<usize>) {
        let ahead = self.ahead();
        if !ahead.is_empty() && pages.start < ahead.end && ahead.start < pages.end {
            self.count_as_dirty(ahead.start..pages.start);
            self.ahead_start.set(pages.end);
        }
    }

    /// Lets the unused rest of the newest huge page go back like any other free pages.
    pub fn give_up_ahead(&self) {
        self.count_as_dirty(self.ahead());
        self.forget_ahead();
    }

    pub fn forget_ahead(&self) {
        self.ahead_end.set(0);
    }

    fn count_as_dirty(&self, clean: Range<usize>) {
        if !clean.is_empty() {
            debug_assert_eq!(self.dirty_pages(clean.clone()), 0);
            self.usage.touched.add(clean.len() * PAGE_SIZE);
            self.mark_dirty(self.table(), clean);
        }
    }
}
