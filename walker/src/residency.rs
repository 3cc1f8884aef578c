//! Which pages are resident, asked of the source a window at a time.

use core::ops::Range;

use crate::source::{PAGE, Source};

const WINDOW_PAGES: u64 = 4096;

/// All zeros is valid.
pub struct Residency {
    /// The pages of the mapping that is being walked. No question to the source goes beyond them.
    bounds: [u64; 2],
    /// Two, so that a row across the border between windows needs no second look at either.
    windows: [Window; 2],
}

struct Window {
    /// Its number plus one, or zero if it is empty.
    key: u64,
    bits: [u64; WINDOW_PAGES as usize / 64],
}

fn pages_of(addresses: Range<u64>) -> Range<u64> {
    addresses.start / PAGE..addresses.end.div_ceil(PAGE)
}

impl Residency {
    /// Turns to another mapping.
    pub fn enter(&mut self, addresses: Range<u64>) {
        let pages = pages_of(addresses);
        self.bounds = [pages.start, pages.end];
        self.windows.iter_mut().for_each(|window| window.key = 0);
    }

    /// The words of the mask for some addresses of the mapping, highest first.
    pub fn mask(&mut self, source: &mut dyn Source, addresses: Range<u64>) -> impl Iterator<Item = u64> {
        let pages = pages_of(addresses);
        (0..(pages.end - pages.start).div_ceil(64)).rev().map(move |index| {
            let first = pages.start + index * 64;
            let (count, shift) = ((pages.end - first).min(64), first % 64);
            let mut word = self.word(source, first / 64) >> shift;
            if shift + count > 64 {
                word |= self.word(source, first / 64 + 1) << (64 - shift);
            }
            word & u64::MAX >> (64 - count)
        })
    }

    /// The resident bytes of a whole mapping.
    pub fn bytes_in(&mut self, source: &mut dyn Source, addresses: Range<u64>) -> u64 {
        self.enter(addresses.clone());
        self.mask(source, addresses).map(|word| u64::from(word.count_ones()) * PAGE).sum()
    }

    /// The bits of the pages from `64 * index` on.
    fn word(&mut self, source: &mut dyn Source, index: u64) -> u64 {
        let number = index * 64 / WINDOW_PAGES;
        let window = &mut self.windows[number as usize % 2];
        if window.key != number + 1 {
            window.key = number + 1;
            window.bits.fill(0);
            let first = number * WINDOW_PAGES;
            let asked = first.max(self.bounds[0])..(first + WINDOW_PAGES).min(self.bounds[1]);
            source.resident(asked, &mut |pages| {
                let offset = |page: u64| page.saturating_sub(first).min(WINDOW_PAGES) as usize;
                let (mut start, end) = (offset(pages.start), offset(pages.end));
                while start < end {
                    let count = (end - start).min(64 - start % 64);
                    window.bits[start / 64 % window.bits.len()] |= u64::MAX >> (64 - count) << (start % 64);
                    start += count;
                }
            });
        }
        window.bits[index as usize % window.bits.len()]
    }
}
