//! Reading that leaves the process as it was: a page that is not resident is not touched.

use std::collections::BTreeSet;
use std::ops::Range;

use dfwmalloc_walker::{ADDRESS_LIMIT, Area, PAGE, Source};

/// Page tables are asked about this many pages at a time, so that a vast mapping cannot outlast the timeout.
const PAGES_AT_ONCE: u64 = 1 << 18;
/// Fits the processor's last cache, and is enough for a source to share among threads.
const LARGEST_WINDOW: u64 = 4 << 20;

pub struct Memory<'a> {
    source: &'a mut dyn Source,
    /// The pages that [`Self::fetch`] has brought back from swap.
    pub swapped_in: BTreeSet<u64>,
}

type Ask = fn(&mut dyn Source, Range<u64>, &mut dyn FnMut(Range<u64>));

impl<'a> Memory<'a> {
    pub fn new(source: &'a mut dyn Source) -> Self {
        Self { source, swapped_in: BTreeSet::new() }
    }

    pub fn has_given_up(&mut self) -> bool {
        self.source.has_given_up()
    }

    pub fn resident(&mut self, addresses: Range<u64>) -> Pages {
        self.pages(addresses, |source, pages, mark| source.resident(pages, mark))
    }

    pub fn swapped(&mut self, addresses: Range<u64>) -> Pages {
        self.pages(addresses, |source, pages, mark| source.swapped(pages, mark))
    }

    fn pages(&mut self, addresses: Range<u64>, ask: Ask) -> Pages {
        let (mut runs, end) = (Vec::<Range<u64>>::new(), addresses.end.min(ADDRESS_LIMIT).div_ceil(PAGE));
        for first in (addresses.start / PAGE..end).step_by(PAGES_AT_ONCE as usize) {
            if first > addresses.start / PAGE && self.has_given_up() {
                break;
            }
            ask(self.source, first..end.min(first + PAGES_AT_ONCE), &mut |pages| match runs.last_mut() {
                Some(last) if last.end >= pages.start * PAGE => last.end = last.end.max(pages.end * PAGE),
                _ => runs.push(pages.start * PAGE..pages.end * PAGE),
            });
        }
        Pages(runs)
    }

    /// Reads bytes that are known to be resident.
    pub fn read(&mut self, address: u64, bytes: &mut [u8]) -> Option<()> {
        (address < ADDRESS_LIMIT && self.source.read(address, bytes)).then_some(())
    }

    /// Reads a few bytes, if they are resident.
    pub fn peek<const N: usize>(&mut self, address: u64) -> Option<[u8; N]> {
        let (addresses, mut bytes) = (address..address.checked_add(N as u64)?, [0; N]);
        (self.resident(addresses.clone()).bytes_in(&addresses) == N as u64).then_some(())?;
        self.read(address, &mut bytes).map(|()| bytes)
    }

    /// Reads one of the few structures without which nothing can be read, even from swap. A page that was never
    /// written reads as zeros.
    pub fn fetch(&mut self, addresses: Range<u64>) -> Vec<u8> {
        let swapped = self.swapped(addresses.clone());
        self.swapped_in.extend(swapped.0.iter().flat_map(|run| run.start / PAGE..run.end / PAGE));
        self.copy(addresses, swapped)
    }

    /// Like [`Self::fetch`], but a page in swap stays there and reads as zeros.
    pub fn fetch_resident(&mut self, addresses: Range<u64>) -> Vec<u8> {
        self.copy(addresses, Pages::default())
    }

    fn copy(&mut self, addresses: Range<u64>, swapped: Pages) -> Vec<u8> {
        let resident = self.resident(addresses.clone());
        let mut bytes = vec![0; (addresses.end - addresses.start) as usize];
        for run in swapped.within(&addresses).chain(resident.within(&addresses)) {
            let offset = |address: u64| (address - addresses.start) as usize;
            self.read(run.start, &mut bytes[offset(run.start)..offset(run.end)]);
        }
        bytes
    }
}

/// Some pages, as runs of addresses in order.
#[derive(Default)]
pub struct Pages(Vec<Range<u64>>);

impl Pages {
    /// The runs, cut to a range.
    pub fn within(&self, range: &Range<u64>) -> impl Iterator<Item = Range<u64>> + use<'_> {
        let Range { start, end } = *range;
        let runs = self.0[self.0.partition_point(|run| run.end <= start)..].iter();
        runs.map(move |run| run.start.max(start)..run.end.min(end)).take_while(|run| !run.is_empty())
    }

    pub fn bytes_in(&self, range: &Range<u64>) -> u64 {
        self.within(range).map(|run| run.end - run.start).sum()
    }

    /// The end of the run that holds an address.
    pub fn run_end(&self, address: u64) -> Option<u64> {
        self.within(&(address..u64::MAX)).next().filter(|run| run.start == address).map(|run| run.end)
    }

    /// Takes what a newer look has found in a range of whole pages.
    pub fn update(&mut self, range: &Range<u64>, newer: &Self) {
        let first = self.0.partition_point(|run| run.end < range.start);
        let last = self.0.partition_point(|run| run.start <= range.end);
        let near = Self(self.0[first..last].to_vec());
        let parts = near.within(&(0..range.start)).chain(newer.within(range));
        self.0.splice(first..last, joined(parts.chain(near.within(&(range.end..u64::MAX)))));
    }
}

/// Joins the ranges that touch. They come in order.
fn joined(ranges: impl Iterator<Item = Range<u64>>) -> Vec<Range<u64>> {
    let mut all = Vec::<Range<u64>>::new();
    for range in ranges {
        match all.last_mut() {
            Some(last) if last.end >= range.start => last.end = last.end.max(range.end),
            _ => all.push(range),
        }
    }
    all
}

/// A copy of the resident memory at one place. It grows while reads follow one another closely, so small chunks are
/// read in bulk and the insides of large ones not at all.
pub struct Window {
    pub resident: Pages,
    start: u64,
    length: usize,
    bytes: Vec<u8>,
}

impl Window {
    pub fn new() -> Self {
        Self { resident: Pages::default(), start: 0, length: 0, bytes: vec![0; LARGEST_WINDOW as usize] }
    }

    pub fn forget(&mut self) {
        self.length = 0;
    }

    /// At most a page of bytes.
    #[inline]
    pub fn get(&mut self, memory: &mut Memory, address: u64, length: usize) -> Option<&[u8]> {
        if self.held(address, length).is_none() {
            self.load(memory, address, length)?;
        }
        self.held(address, length)
    }

    #[inline]
    pub fn held(&self, address: u64, length: usize) -> Option<&[u8]> {
        self.bytes[..self.length].get(address.wrapping_sub(self.start) as usize..)?.get(..length)
    }

    #[cold]
    fn load(&mut self, memory: &mut Memory, address: u64, length: usize) -> Option<()> {
        let (page, run_end) = (address / PAGE * PAGE, self.resident.run_end(address)?);
        let is_near = (self.start..=self.start + self.length as u64 + PAGE).contains(&page);
        let wanted = if is_near { (2 * self.length as u64).min(LARGEST_WINDOW) } else { 0 };
        // A chunk is looked into after the next header has been read, so the page before stays at hand.
        let keeps_last = wanted > 2 * PAGE && page == self.start + self.length as u64;
        let start = if keeps_last && self.resident.run_end(page - PAGE) == Some(run_end) {
            page - PAGE
        } else {
            page
        };
        let end = (start + wanted).max((address + length as u64).next_multiple_of(PAGE)).min(run_end);
        self.length = 0;
        memory.read(start, &mut self.bytes[..(end - start) as usize])?;
        (self.start, self.length) = (start, (end - start) as usize);
        Some(())
    }
}

/// The mappings of the process.
pub struct Map<'a> {
    pub areas: &'a [Area<String>],
    /// Private memory with no file. Neighbours are joined, because `madvise` splits a mapping.
    pub anonymous: Vec<Range<u64>>,
}

impl<'a> Map<'a> {
    pub fn new(areas: &'a [Area<String>]) -> Self {
        let has_no_file = |path: &str| {
            ["[heap]", "[anon:", "/anon_hugepage"].iter().any(|it| path.starts_with(it)) || path.is_empty()
        };
        let areas_with_no_file = areas.iter().filter(|it| it.is_private_data && has_no_file(&it.path));
        let mut ranges: Vec<_> = areas_with_no_file.map(|area| area.addresses.clone()).collect();
        ranges.retain(|it| it.end <= ADDRESS_LIMIT && (it.start | it.end).is_multiple_of(PAGE));
        ranges.sort_by_key(|range| range.start);
        Self { areas, anonymous: joined(ranges.into_iter()) }
    }

    /// The end of the anonymous memory that holds an address.
    pub fn end_of(&self, address: u64) -> Option<u64> {
        let range = self.anonymous.get(self.anonymous.partition_point(|range| range.end <= address))?;
        range.contains(&address).then_some(range.end)
    }
}
