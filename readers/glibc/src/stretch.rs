//! What is known of one stretch: two bits for each 16 bytes.

use std::ops::Range;

use dfwmalloc_walker::PAGE;

use crate::arenas::Extent;
use crate::bits::Bits;
use crate::header;
use crate::memory::Pages;
use crate::trim::Foresight;

/// The bytes that one bit stands for.
pub const SLOT: u64 = header::SIZE;

pub struct Stretch {
    pub arena: u32,
    pub start: u64,
    pub first_chunk: u64,
    pub end: u64,
    /// Where the chunks end: at the top, or at the marks that glibc puts at the end of a stretch that is full.
    pub chunks_end: u64,
    pub ending: Ending,
    /// Whether a trim can lower its end.
    pub can_shrink: bool,
    /// The address of bit 0: the start of the first page.
    origin: u64,
    starts: Bits,
    free: Bits,
    /// Where no chunks could be told apart, in order.
    pub unknown: Vec<Range<u64>>,
    /// The free chunks that are in a tcache, in order.
    pub cached: Vec<Range<u64>>,
    pub fast_bytes: u64,
    pub links: Links,
    pub resident: Pages,
    pub trim: Foresight,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Top,
    Fence,
    /// The chunks went on beyond the end, or were lost.
    Open,
}

#[derive(Clone, Copy)]
pub struct Chunk {
    pub address: u64,
    pub size: u64,
    pub is_free: bool,
}

/// What the first words of small chunks pointed to when they were passed. A fast bin can hold millions of chunks in
/// random order, and reading each again would take a system call.
#[derive(Default)]
pub struct Links {
    /// For each page, the index of its first entry.
    page_starts: Vec<u32>,
    /// The chunk's slot in its page, and the distance to the next in slots.
    entries: Vec<(u8, [u8; 4])>,
}

impl Stretch {
    pub fn new(arena: u32, extent: &Extent) -> Self {
        let origin = extent.start / PAGE * PAGE;
        let slots = (extent.end - origin) / SLOT;
        Self {
            arena,
            start: extent.start,
            first_chunk: extent.first_chunk,
            end: extent.end,
            chunks_end: extent.end,
            ending: Ending::Open,
            can_shrink: false,
            origin,
            starts: Bits::new(slots),
            free: Bits::new(slots),
            unknown: Vec::new(),
            cached: Vec::new(),
            fast_bytes: 0,
            links: Links::default(),
            resident: Pages::default(),
            trim: Foresight::default(),
        }
    }

    #[inline]
    fn bit(&self, address: u64) -> u64 {
        (address - self.origin) / SLOT
    }

    #[inline]
    fn find(&self, bits: &Bits, from: u64, to: u64, value: bool) -> u64 {
        self.origin + bits.find(self.bit(from)..self.bit(to), value) * SLOT
    }

    #[inline]
    pub fn add(&mut self, chunk: Chunk) {
        self.starts.set(self.bit(chunk.address));
        if chunk.is_free {
            self.set_free(chunk.address..chunk.address + chunk.size);
        }
    }

    pub fn add_unknown(&mut self, addresses: Range<u64>) {
        self.starts.set(self.bit(addresses.start));
        self.unknown.push(addresses);
    }

    #[inline]
    pub fn set_free(&mut self, addresses: Range<u64>) {
        self.free.fill(self.bit(addresses.start)..self.bit(addresses.end), true);
    }

    /// The top may have moved down over chunks that were already passed.
    pub fn end_with_top(&mut self, top: u64) {
        (self.chunks_end, self.ending) = (top.min(self.end), Ending::Top);
        self.set_free(self.chunks_end..self.end);
        self.unknown.retain_mut(|range| {
            range.end = range.end.min(top);
            range.start < top
        });
    }

    /// The chunk that starts at an address.
    pub fn chunk_at(&self, address: u64) -> Option<Chunk> {
        let is_inside =
            (self.first_chunk..self.chunks_end).contains(&address) && address.is_multiple_of(SLOT);
        let is_known = || self.unknown.binary_search_by_key(&address, |range| range.start).is_err();
        (is_inside && self.starts.has(self.bit(address)) && is_known()).then(|| self.chunk(address))
    }

    #[inline]
    fn chunk(&self, address: u64) -> Chunk {
        let size = self.find(&self.starts, address + SLOT, self.chunks_end, true) - address;
        Chunk { address, size, is_free: self.free.has(self.bit(address)) }
    }

    /// Every chunk but the top, in order.
    pub fn chunks(&self) -> impl Iterator<Item = Chunk> {
        let (mut next, mut unknown) = (self.first_chunk, self.unknown.iter().peekable());
        std::iter::from_fn(move || {
            while let Some(range) = unknown.next_if(|range| range.start <= next) {
                next = range.end;
            }
            let chunk = (next < self.chunks_end).then(|| self.chunk(next))?;
            next += chunk.size;
            Some(chunk)
        })
    }

    /// The runs of free bytes, in order.
    pub fn free_runs(&self) -> impl Iterator<Item = Range<u64>> {
        let mut next = self.first_chunk;
        std::iter::from_fn(move || {
            let start = self.find(&self.free, next, self.end, true);
            next = self.find(&self.free, start, self.end, false);
            (start < next).then_some(start..next)
        })
    }

    /// The free bytes of the page at an address, and the number of used chunks that touch it.
    pub fn page_contents(&self, page: u64) -> (u64, u64) {
        let first = self.bit(page);
        let (mut free, mut used) = (0, u64::from(!self.free.has(first) && !self.starts.has(first)));
        for word in first / 64..(first + PAGE / SLOT) / 64 {
            free += u64::from(self.free.word(word).count_ones());
            used += u64::from((self.starts.word(word) & !self.free.word(word)).count_ones());
        }
        (free * SLOT, used)
    }

    /// A bit for each used slot of a range, lowest word first.
    pub fn used_mask(&self, addresses: Range<u64>) -> Vec<u64> {
        let (first, count) = (self.bit(addresses.start), (addresses.end - addresses.start) / SLOT);
        let word = |index: u64| {
            let pair = [0, 1].map(|step| u128::from(self.free.word(first / 64 + index + step)));
            let free = ((pair[1] << 64 | pair[0]) >> (first % 64)) as u64;
            !free & u64::MAX >> (64 - (count - index * 64).min(64))
        };
        (0..count.div_ceil(64)).map(word).collect()
    }

    /// Chunks come in address order. Returns whether the link was kept.
    pub fn remember_link(&mut self, chunk: u64, next: u64) -> bool {
        let Ok(distance) = i32::try_from(next.wrapping_sub(chunk) as i64 / SLOT as i64) else { return false };
        let (page, Links { page_starts, entries }) = ((chunk - self.origin) / PAGE, &mut self.links);
        page_starts.resize(page as usize + 1, entries.len() as u32);
        entries.push(((chunk % PAGE / SLOT) as u8, distance.to_ne_bytes()));
        true
    }

    pub fn remembered_link(&self, chunk: u64) -> Option<u64> {
        let (page, Links { page_starts, entries }) = (((chunk - self.origin) / PAGE) as usize, &self.links);
        let end = page_starts.get(page + 1).map_or(entries.len(), |end| *end as usize);
        let on_page = entries.get(*page_starts.get(page)? as usize..end)?;
        let (_, distance) = on_page.iter().find(|(slot, _)| u64::from(*slot) == chunk % PAGE / SLOT)?;
        chunk.checked_add_signed(i64::from(i32::from_ne_bytes(*distance)) * SLOT as i64)
    }
}

/// The stretch that holds an address, among some that are in order.
pub fn holding(stretches: &mut [Stretch], address: u64) -> Option<&mut Stretch> {
    let index = stretches.partition_point(|stretch| stretch.end <= address);
    stretches.get_mut(index).filter(|stretch| stretch.start <= address)
}

/// Whether any of some stretches, which are in order, has a byte in a range.
pub fn any_within(stretches: &[Stretch], range: &Range<u64>) -> bool {
    let index = stretches.partition_point(|stretch| stretch.end <= range.start);
    stretches.get(index).is_some_and(|stretch| stretch.start < range.end)
}
