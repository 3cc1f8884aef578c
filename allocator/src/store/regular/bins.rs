//! Gaps sorted by size: eight bins for each doubling, and a bit for each bin that is not empty.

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

    /// A gap of at least `pages`, and not much more if there is one.
    #[inline]
    pub fn find(&self, table: Table, pages: usize) -> Option<usize> {
        let bin = bin_of(pages);
        let gaps =
            core::iter::successors(page_of(self.first[bin].get()), |&gap| page_of(table.tag(gap).next.get()));
        gaps.take(CANDIDATES).find(|&gap| table.tag(gap).pages() >= pages).or_else(|| {
            let larger = bits::words(bin + 1..BIN_COUNT).find_map(|(word, bins)| {
                Some(word * 64 + bits::ones(self.occupied[word].get() & bins).next()?)
            })?;
            page_of(self.first[larger].get())
        })
    }
}
