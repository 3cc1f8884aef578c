//! The unit of sampling: the used slots of a row that start on one page.

use std::ops::Range;

use crate::usage::overlap;
use crate::{Class, RowView};

/// Pinned bytes for each live byte, at the borders between strata.
const SPARSENESS: [f64; 3] = [1.0 / 16.0, 0.5, 4.0];

/// What some used slots hold and pin, in bytes.
#[derive(Clone, Copy)]
pub struct Weight {
    pub pinned: f64,
    pub live: f64,
}

impl Weight {
    /// Of the used ones among slots that start on one page. There is at least one.
    pub fn of(view: &RowView<'_>, slots: Range<u64>, page_size: u64) -> Self {
        let row = view.row;
        let page_of = |address: u64| address / page_size * page_size..(address / page_size + 1) * page_size;
        let share = |page: Range<u64>, bytes: u64| {
            let usage = view.usage_in(page);
            usage.free_pinned as f64 * bytes as f64 / usage.live as f64
        };
        let count = row.used_mask.count_in(slots.clone());
        let (live, first_page) = (count * row.slot_size, page_of(row.slot_address(slots.start)));
        // Only the last slot can reach beyond the page, and pages between its ends have no free byte.
        let last = row.slot_address(slots.end - 1)..row.slot_address(slots.end);
        let beyond =
            if row.used_mask.get(slots.end - 1) { last.end.saturating_sub(first_page.end) } else { 0 };
        let last_page = page_of(last.end - 1);
        let on_last = if beyond > 0 { share(last_page.clone(), overlap(&last_page, &last)) } else { 0.0 };
        // The page where the header ends is pinned by every used slot alike, unless one lies on it.
        let header = view.usage_in(page_of(row.slot_address(0)));
        let on_header = if header.live == 0 { header.free_pinned as f64 / row.used as f64 } else { 0.0 };
        Self {
            pinned: share(first_page, live - beyond) + on_last + on_header * count as f64,
            live: live as f64,
        }
    }
}

/// Pages that are alike as far as the masks can tell.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stratum {
    pub class: Class,
    sparseness: usize,
}

impl Stratum {
    pub fn of(view: &RowView<'_>, page: Weight) -> Self {
        let sparseness = SPARSENESS.partition_point(|&border| border * page.live <= page.pinned);
        Self { class: Class::of(view.row), sparseness }
    }
}

pub fn slots_starting_on(view: &RowView<'_>, page: u64, page_size: u64) -> Range<u64> {
    let row = view.row;
    let from =
        |address: u64| address.saturating_sub(row.slot_address(0)).div_ceil(row.slot_size).min(row.total);
    from(page * page_size)..from((page + 1) * page_size)
}

/// The weight of each page of a row on which a used slot starts.
pub fn weights(view: &RowView<'_>, page_size: u64) -> impl Iterator<Item = Weight> {
    let (row, mut next) = (view.row, 0);
    std::iter::from_fn(move || {
        let slot = row.used_mask.first_set(next..row.total)?;
        let slots = slots_starting_on(view, row.slot_address(slot) / page_size, page_size);
        next = slots.end;
        Some(Weight::of(view, slots, page_size))
    })
}
