//! Extents of one kind, sorted by size: eight bins for each doubling, and a bit for each bin that is not empty.

use core::ops::Range;

use super::table::Table;
use crate::base::bits;
use crate::base::field::Field;

const BIN_COUNT: usize = 256;
/// How many gaps of a bin are compared in the search for the best.
const CANDIDATES: usize = 8;

#[repr(C)]
pub struct Bins {
    pub occupied: [Field<u64>; BIN_COUNT / 64],
    /// Page numbers plus one.
    pub first: [Field<u32>; BIN_COUNT],
}

#[inline(always)]
fn bin_of(pages: usize) -> usize {
    let shift = (pages | 8).ilog2() as usize - 3;
    (shift * 8 + (pages >> shift)) % BIN_COUNT
}

#[inline(always)]
fn page_of(link: u32) -> Option<usize> {
    (link as usize).checked_sub(1)
}

impl Bins {
    #[inline]
    pub fn insert(&self, table: Table, page: usize, pages: usize) {
        let (tag, bin) = (table.tag(page), bin_of(pages));
        let next = self.first[bin].get();
        tag.previous.set(0);
        tag.next.set(next);
        if let Some(next) = page_of(next) {
            table.tag(next).previous.set(page as u32 + 1);
        }
        self.first[bin].set(page as u32 + 1);
        self.occupied[bin / 64].update(|bins| bins | 1 << (bin % 64));
    }

    #[inline]
    pub fn remove(&self, table: Table, page: usize) {
        let tag = table.tag(page);
        let (bin, previous, next) = (bin_of(tag.pages()), tag.previous.get(), tag.next.get());
        page_of(previous).map_or(&self.first[bin], |previous| &table.tag(previous).next).set(next);
        match page_of(next) {
            Some(next) => table.tag(next).previous.set(previous),
            None if previous == 0 => self.occupied[bin / 64].update(|bins| bins & !(1 << (bin % 64))),
            None => {}
        }
    }

    fn in_bin(&self, table: Table, bin: usize) -> impl Iterator<Item = usize> {
        core::iter::successors(page_of(self.first[bin].get()), move |&page| {
            page_of(table.tag(page).next.get())
        })
    }

    #[inline(always)]
    fn occupied_from(&self, bin: usize) -> Option<usize> {
        bits::words(bin..BIN_COUNT)
            .find_map(|(word, bins)| Some(word * 64 + bits::ones(self.occupied[word].get() & bins).next()?))
    }

    /// A short extent that `fits`. None with fewer than `pages` does, and each with enough more.
    #[inline]
    pub fn find(&self, table: Table, pages: usize, fits: impl Fn(Range<usize>) -> bool) -> Option<usize> {
        let mut bin = self.occupied_from(bin_of(pages))?;
        loop {
            let found = self
                .in_bin(table, bin)
                .take(CANDIDATES)
                .find(|&page| fits(page..page + table.tag(page).pages()));
            if found.is_some() {
                return found;
            }
            bin = self.occupied_from(bin + 1)?;
        }
    }

    /// Visits the extents of about `pages` and more. `visit` may shorten or remove the one that it is given.
    pub fn for_each_from(&self, table: Table, pages: usize, mut visit: impl FnMut(Range<usize>)) {
        let bins =
            core::iter::successors(self.occupied_from(bin_of(pages)), |bin| self.occupied_from(bin + 1));
        // `successors` has read each link before the extent that holds it is visited.
        for page in bins.flat_map(|bin| self.in_bin(table, bin)) {
            visit(page..page + table.tag(page).pages());
        }
    }
}
