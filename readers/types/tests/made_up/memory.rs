//! The memory of a made-up process, which notes what is read of it.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use dfwmalloc_program::Area;
use dfwmalloc_walker::{PAGE, Source};

#[derive(Clone, Default)]
pub struct Memory {
    pub areas: Vec<Area>,
    /// The resident pages, by number.
    pages: BTreeMap<u64, Vec<u8>>,
    in_swap: BTreeSet<u64>,
    /// The address of each word that was written.
    pub written: Vec<u64>,
    pub reads: u64,
    pub bytes_read: u64,
    /// The source gives up after this many.
    pub most_reads: Option<u64>,
    /// A word that changes after the first read that takes in its trigger: the trigger, the address, the new value.
    pub changes: Vec<(u64, u64, u64)>,
}

impl Memory {
    /// `access` is `x` for code, `w` for data and `r` for constants.
    pub fn map(&mut self, addresses: Range<u64>, access: char, path: &str) {
        let (is_private_data, is_executable) = (access == 'w', access == 'x');
        self.areas.push(Area { addresses, is_private_data, is_executable, path: path.into() });
        self.areas.sort_by_key(|area| area.addresses.start);
    }

    pub fn put_bytes(&mut self, address: u64, bytes: &[u8]) {
        for (address, byte) in (address..).zip(bytes) {
            let page = self.pages.entry(address / PAGE).or_insert_with(|| vec![0; PAGE as usize]);
            page[(address % PAGE) as usize] = *byte;
        }
    }

    pub fn put(&mut self, address: u64, words: &[u64]) {
        for (address, word) in (address..).step_by(8).zip(words) {
            self.put_bytes(address, &word.to_le_bytes());
            self.written.push(address);
        }
    }

    pub fn touch(&mut self, addresses: Range<u64>) {
        for page in addresses.start / PAGE..addresses.end.div_ceil(PAGE) {
            self.pages.entry(page).or_insert_with(|| vec![0; PAGE as usize]);
        }
    }

    pub fn get(&self, address: u64) -> u64 {
        let bytes = self.pages.get(&(address / PAGE)).map(|page| &page[(address % PAGE) as usize..]);
        bytes.and_then(<[u8]>::first_chunk).map_or(0, |bytes| u64::from_le_bytes(*bytes))
    }

    pub fn swap_out(&mut self, address: u64) {
        self.pages.remove(&(address / PAGE));
        self.in_swap.insert(address / PAGE);
    }

    pub fn is_resident(&self, address: u64) -> bool {
        self.pages.contains_key(&(address / PAGE))
    }

    fn is_in_file(&self, address: u64) -> bool {
        self.areas.iter().any(|area| area.addresses.contains(&address) && !area.path.is_empty())
    }
}

impl Source for Memory {
    fn read(&mut self, start: u64, bytes: &mut [u8]) -> bool {
        self.reads += 1;
        self.bytes_read += bytes.len() as u64;
        let mut done = 0;
        while done < bytes.len() {
            let address = start + done as u64;
            let Some(page) = self.pages.get(&(address / PAGE)) else {
                let is_harmless = self.is_in_file(address) && !self.in_swap.contains(&(address / PAGE));
                assert!(is_harmless, "reading {address:#x} would make it resident");
                return false;
            };
            let rest = &page[(address % PAGE) as usize..];
            let length = rest.len().min(bytes.len() - done);
            bytes[done..done + length].copy_from_slice(&rest[..length]);
            done += length;
        }
        let is_due = |change: &mut (u64, u64, u64)| (start..start + done as u64).contains(&change.0);
        for (_, address, word) in self.changes.extract_if(.., is_due).collect::<Vec<_>>() {
            self.put(address, &[word]);
        }
        !self.has_given_up()
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.pages.range(pages).for_each(|(&page, _)| mark(page..page + 1));
    }

    fn swapped(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.in_swap.range(pages).for_each(|&page| mark(page..page + 1));
    }

    fn has_given_up(&mut self) -> bool {
        self.most_reads.is_some_and(|most| self.reads >= most)
    }
}
