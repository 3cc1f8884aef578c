//! The lines on call sites: `sample`, `hole` and `site` after the row that they belong to, `module` at the end.

use core::mem::offset_of;

use dfwmalloc_protocol::writer::{Block, Writer};

use super::{PAGE, Source, Walker};
use crate::layout::Place;
use crate::sampling::choice::{self, Choice};
use crate::sampling::{
    CHUNK_COUNT, CHUNK_SIZE, Header, Key, MAX_BUILD_ID, MAX_FRAMES, MAX_MODULES, Module, Record, Sampling,
    Sheet, Stamp, Table, VERSION,
};

/// A longer chain of sheets is taken for a loop.
const MAX_CHAIN: usize = 4096;
const WRITTEN_BITS: u32 = 15;

/// What the walker knows of the sampling. All zeros means that it is off.
pub struct Sites {
    is_on: bool,
    choice: Choice,
    buckets: u64,
    chunks: u64,
    now: u64,
    /// Sites that have had their line. A forgotten one only gets another.
    written: [u32; 1 << WRITTEN_BITS],
    /// The records of one page, one for each eight bytes at most.
    records: [[u8; size_of::<Record>()]; PAGE as usize / 8],
}

fn field(offset: usize, width: u32) -> Place {
    Place { offset: offset as u32, width }
}

fn read<const N: usize>(source: &mut dyn Source, address: u64) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    source.read(address, &mut bytes).then_some(bytes)
}

impl Walker<'_> {
    fn sampling(&mut self, offset: usize) -> Option<u64> {
        self.number(Some(self.roots.sites).filter(|&root| root != 0)?, field(offset, 8))
    }

    pub(super) fn begin_sites(&mut self) -> Option<()> {
        self.sites.is_on = false;
        self.sampling(offset_of!(Sampling, version)).filter(|&version| version == VERSION)?;
        let rate = self.sampling(offset_of!(Sampling, rate)).filter(|rate| (1..1 << 32).contains(rate))?;
        let offset = self.sampling(offset_of!(Sampling, offset))?;
        self.sites.choice = Choice { offset, limit: choice::limit_for(rate) };
        self.sites.buckets = self.sampling(offset_of!(Sampling, buckets))?;
        self.sites.chunks = self.sampling(offset_of!(Sampling, chunks))?;
        let latest = self.sampling(offset_of!(Sampling, latest))?;
        self.sites.now = self.source.milliseconds().unwrap_or(latest).min(1 << 48);
        self.sites.written.fill(0);
        self.sites.is_on = true;
        self.writer.note("sampling").number(rate);
        Some(())
    }

    /// The modules come last, so that every frame written has its own.
    pub(super) fn end_sites(&mut self) -> Option<()> {
        self.sites.is_on.then_some(())?;
        for table in (0..3).map(|index| offset_of!(Sampling, tables) + index * size_of::<Table>()) {
            let start = self.sampling(table + offset_of!(Table, start))?;
            let size = self.sampling(table + offset_of!(Table, size))?.min(CHUNK_SIZE as u64);
            self.count_overhead(start..start.checked_add(size)?);
        }
        for chunk in 0..CHUNK_COUNT {
            let Some(start) = self.sites.address_of(self.source, (chunk * CHUNK_SIZE) as u64) else { break };
            self.count_overhead(start..start + CHUNK_SIZE as u64);
        }
        let root = self.sampling(offset_of!(Sampling, newest_module))?;
        let mut module = self.number(root, Place::WORD)?;
        for _ in 0..MAX_MODULES {
            module = self.write_module(Some(module).filter(|&module| module != 0)?)?;
        }
        Some(())
    }

    /// Returns the address of the module before it.
    fn write_module(&mut self, address: u64) -> Option<u64> {
        let copy = self.copy.get_mut(..size_of::<Module>())?;
        (!self.source.has_given_up() && self.source.read(address, copy)).then_some(())?;
        let word = |offset| field(offset, 8).of(copy);
        let part = |offset, length| copy.get(offset..)?.get(..word(length) as usize);
        let path = part(offset_of!(Module, path), offset_of!(Module, path_length))?;
        let build_id = part(offset_of!(Module, build_id), offset_of!(Module, build_id_length))?;
        let mut digits = [b'-'; 2 * MAX_BUILD_ID];
        let nibbles = build_id.iter().flat_map(|byte| [byte >> 4, byte & 15]);
        let count =
            digits.iter_mut().zip(nibbles).map(|(to, it)| *to = b"0123456789abcdef"[it as usize]).count();
        let mut note = self.writer.note("module");
        for offset in [offset_of!(Module, start), offset_of!(Module, end), offset_of!(Module, bias)] {
            note.address(word(offset) % (1 << 56));
        }
        note.text(&digits[..count.max(1)]).text(path);
        Some(word(offset_of!(Module, older)))
    }
}

impl Sites {
    /// Writes the lines for the slots of a row that start on a sampled page.
    pub fn write_samples(&mut self, source: &mut dyn Source, writer: &mut Writer, row: &Block, used: &[u64]) {
        if !self.is_on || used.iter().all(|&word| word == 0) {
            return;
        }
        let first = row.address + row.size - row.total * row.slot_size;
        let (choice, last) = (self.choice, first + (row.total - 1) * row.slot_size);
        let pages = (first / PAGE..=last / PAGE).map(|page| page * PAGE);
        for page in pages.filter(|&page| row.packing == b'R' || choice.has(page)) {
            let slot_from =
                |address: u64| address.saturating_sub(first).div_ceil(row.slot_size).min(row.total);
            let is_used =
                |slot: &u64| used.get(*slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 != 0);
            let (slots, key) = (slot_from(page)..slot_from(page + PAGE), Key::new(page, row.slot_size));
            if !slots.is_empty() && self.read_records(source, key).is_none() {
                self.records.fill([0; size_of::<Record>()]);
            }
            for address in slots.clone().filter(is_used).map(|slot| first + slot * row.slot_size) {
                let record = self.records[key.index_of(address)];
                self.write_sample(source, writer, record, address, row.slot_size);
            }
            // Above the high-water mark, a record is left over from an earlier control block.
            let freed = slots.filter(|slot| *slot < row.high_water && !is_used(slot));
            self.write_holes(source, writer, key, freed.map(|slot| first + slot * row.slot_size));
        }
    }

    /// Writes a line for each site that was the last to hold some of the freed slots of a page.
    fn write_holes(
        &mut self,
        source: &mut dyn Source,
        writer: &mut Writer,
        key: Key,
        mut freed: impl Iterator<Item = u64> + Clone,
    ) {
        let call_stack_in = |record: &[u8]| field(offset_of!(Record, call_stack), 4).of(record) as u32;
        while let Some(address) = freed.next() {
            let record = self.records[key.index_of(address)];
            let (call_stack, mut count) = (call_stack_in(&record), 1);
            if self.write_site(source, writer, call_stack).is_none() {
                continue;
            }
            for later in freed.clone().map(|address| key.index_of(address)) {
                if call_stack_in(&self.records[later]) == call_stack {
                    self.records[later] = [0; size_of::<Record>()];
                    count += 1;
                }
            }
            let stamp = Stamp(field(offset_of!(Record, stamp), 8).of(&record));
            let age = self.now.saturating_sub(stamp.milliseconds());
            writer.note("hole").address(address).number(call_stack.into()).number(count).number(age);
        }
    }

    /// The address of a position in the storage.
    fn address_of(&self, source: &mut dyn Source, position: u64) -> Option<u64> {
        let (chunk, offset) = (position / CHUNK_SIZE as u64, position % CHUNK_SIZE as u64);
        let entry = (chunk < CHUNK_COUNT as u64).then(|| self.chunks.wrapping_add(chunk * 8))?;
        let start = u64::from_ne_bytes(read(source, entry)?);
        (1..super::ADDRESS_LIMIT).contains(&start).then(|| start + offset)
    }

    fn read_records(&mut self, source: &mut dyn Source, key: Key) -> Option<()> {
        let mut position =
            u32::from_ne_bytes(read(source, self.buckets.wrapping_add(key.bucket() as u64 * 4))?).into();
        for _ in 0..MAX_CHAIN {
            let address = self.address_of(source, Some(position).filter(|&position| position != 0)?)?;
            let sheet: [u8; size_of::<Sheet>()] = read(source, address)?;
            if field(offset_of!(Sheet, key), 8).of(&sheet) == key.0 {
                let records = self.records.get_mut(..key.record_count())?.as_flattened_mut();
                return source.read(address + sheet.len() as u64, records).then_some(());
            }
            position = field(offset_of!(Sheet, older), 8).of(&sheet);
        }
        None
    }

    fn write_sample(
        &mut self,
        source: &mut dyn Source,
        writer: &mut Writer,
        record: [u8; size_of::<Record>()],
        address: u64,
        slot_size: u64,
    ) {
        let stamp = Stamp(field(offset_of!(Record, stamp), 8).of(&record));
        let slack =
            (slot_size as u32).wrapping_sub(field(offset_of!(Record, requested), 4).of(&record) as u32);
        let (site, requested, age) = match slot_size.checked_sub(slack.into()).filter(|_| stamp.0 != 0) {
            Some(requested) => {
                let call_stack = field(offset_of!(Record, call_stack), 4).of(&record) as u32;
                let site = self.write_site(source, writer, call_stack).map_or(0, |()| call_stack);
                (site, requested, self.now.saturating_sub(stamp.milliseconds()))
            }
            None => (0, 0, 0),
        };
        writer.note("sample").address(address).number(site.into()).number(requested).number(age);
    }

    /// Makes sure that a call stack has its line.
    fn write_site(&mut self, source: &mut dyn Source, writer: &mut Writer, call_stack: u32) -> Option<()> {
        let place = (Some(call_stack).filter(|&call_stack| call_stack != 0)?.wrapping_mul(0x9e37_79b9)
            >> (32 - WRITTEN_BITS)) as usize;
        if self.written[place] != call_stack {
            let address = self.address_of(source, call_stack.into())?;
            let header: [u8; size_of::<Header>()] = read(source, address)?;
            let mut frames = [[0; 8]; MAX_FRAMES];
            let frames = frames.get_mut(..field(offset_of!(Header, length), 2).of(&header) as usize)?;
            source.read(address + header.len() as u64, frames.as_flattened_mut()).then_some(())?;
            let mut note = writer.note("site");
            note.number(call_stack.into());
            frames.iter().for_each(|frame| _ = note.address(u64::from_ne_bytes(*frame) % (1 << 56)));
            self.written[place] = call_stack;
        }
        Some(())
    }
}
