//! Fast bins and tcaches: lists of free chunks whose headers still say "used".
//!
//! Only a thread's own registers lead to its tcache, and reading those would stop it. But a tcache is itself a
//! chunk, of a known size, whose counts must agree with its lists. That is how it is found.

use dfwmalloc_walker::ADDRESS_LIMIT;

use crate::arenas::Arena;
use crate::chunks::Walker;
use crate::header::{self, Header, SMALLEST_CHUNK, word_at};
use crate::memory::{Memory, Window};
use crate::roots::Roots;
use crate::stretch::{self, Chunk, Links, Stretch};

const FAST_BINS: usize = 10;
/// Each of these bins of a tcache has one size. Later ones have larger chunks of mixed sizes.
const EXACT_BINS: usize = 64;
/// How often a list is followed before it counts as broken.
const ATTEMPTS: usize = 4;
/// The process works at the front of a list, so this much of it is read afresh.
const FRESH_LINKS: u64 = 1024;
/// A link takes five bytes.
const MOST_REMEMBERED_LINKS: usize = 24 << 20;
const MOST_TCACHES: usize = 1 << 18;

/// How a link is stored.
#[derive(Clone, Copy, Default)]
enum Linking {
    /// Mixed with its own address, since 2.32.
    #[default]
    Masked,
    Plain,
}

impl Linking {
    fn target(self, stored: u64, block: u64) -> u64 {
        match self {
            Self::Masked => stored ^ block >> 12,
            Self::Plain => stored,
        }
    }
}

/// The form of a tcache: a count for each bin, and then a pointer for each.
#[derive(Clone, Copy)]
struct Shape {
    bins: usize,
    count_width: usize,
    counts_room: bool,
}

impl Shape {
    /// A chunk is 16 bytes larger than was asked for where the rest of a free one would have been too small.
    fn of_chunk(size: u64) -> Option<Self> {
        match size {
            0x250 | 0x260 => Some(Self { bins: 64, count_width: 1, counts_room: false }),
            0x290 | 0x2a0 => Some(Self { bins: 64, count_width: 2, counts_room: false }),
            // One version asks for the size of the chunk in place of that of the block.
            0x300 | 0x310 | 0x320 => Some(Self { bins: 76, count_width: 2, counts_room: true }),
            _ => None,
        }
    }

    fn size(self) -> usize {
        self.bins * (self.count_width + 8)
    }

    /// The length and the first block of a bin's list.
    fn bin(self, bytes: &[u8], bin: usize, roots: &Roots) -> (u64, u64) {
        let count = word_at(bytes, bin * self.count_width) % (1 << (8 * self.count_width));
        let length = if self.counts_room { roots.settings.tcache_count.wrapping_sub(count) } else { count };
        (length, word_at(bytes, self.bins * self.count_width + bin * 8))
    }

    /// Whether these bytes could be a tcache that holds something. Its thread may be changing one bin.
    fn fits(self, bytes: &[u8], roots: &Roots) -> bool {
        let (mut filled, mut odd) = (0, 0);
        for (length, first) in (0..self.bins).map(|bin| self.bin(bytes, bin, roots)) {
            if length > roots.settings.tcache_count || first >= ADDRESS_LIMIT || first % header::SIZE != 0 {
                return false;
            }
            filled += usize::from(length > 0 && first > 0);
            odd += usize::from((length > 0) != (first > 0));
        }
        filled > 0 && odd <= 2
    }
}

/// What the walk notes in passing, for the lists to be followed afterwards.
#[derive(Default)]
pub struct Clues {
    linking: Linking,
    /// A bit for each fast bin of the arena that has a long list.
    long_bins: u16,
    remembered_links: usize,
    tcaches: Vec<(u64, Shape)>,
}

impl Clues {
    /// Turns to another arena.
    pub fn enter(&mut self, memory: &mut Memory, roots: &Roots, arena: &Arena) {
        (self.long_bins, self.remembered_links) = (0, 0);
        for bin in fast_bins(roots) {
            let first = first_fast_chunk(memory, arena, bin);
            for linking in [Linking::Masked, Linking::Plain] {
                let mut step = |chunk: &u64| next_after(memory, *chunk, linking, |it| it == size_of_bin(bin));
                let list = std::iter::successors(Some(first), |chunk| step(chunk).filter(|next| *next != 0));
                if first != 0 && list.take(64).count() == 64 {
                    (self.linking, self.long_bins) = (linking, self.long_bins | 1 << bin);
                }
            }
        }
    }

    #[inline]
    pub fn wants(&self, size: u64) -> bool {
        self.has_long_list(size) || Shape::of_chunk(size).is_some()
    }

    #[inline]
    fn has_long_list(&self, size: u64) -> bool {
        size < size_of_bin(FAST_BINS) && self.long_bins >> ((size - SMALLEST_CHUNK) / header::SIZE) & 1 != 0
    }

    pub fn note(
        &mut self,
        window: &mut Window,
        memory: &mut Memory,
        roots: &Roots,
        to: &mut Stretch,
        chunk: Chunk,
    ) {
        let block = chunk.address + header::SIZE;
        if let Some(shape) = Shape::of_chunk(chunk.size) {
            let fits = window.get(memory, block, shape.size()).is_some_and(|bytes| shape.fits(bytes, roots));
            self.tcaches.extend((fits && self.tcaches.len() < MOST_TCACHES).then_some((block, shape)));
        } else if let Some(bytes) = window.get(memory, block, 8) {
            let next = self.linking.target(word_at(bytes, 0), block);
            if next != 0 && next.is_multiple_of(header::SIZE) && self.remembered_links < MOST_REMEMBERED_LINKS
            {
                self.remembered_links += usize::from(to.remember_link(chunk.address, next));
            }
        }
    }
}

fn fast_bins(roots: &Roots) -> std::ops::Range<usize> {
    0..if roots.top_offset > 8 * FAST_BINS as u64 { FAST_BINS } else { 0 }
}

const fn size_of_bin(bin: usize) -> u64 {
    SMALLEST_CHUNK + bin as u64 * header::SIZE
}

fn first_fast_chunk(memory: &mut Memory, arena: &Arena, bin: usize) -> u64 {
    let address = arena.top_field - 8 * (FAST_BINS - bin) as u64;
    memory.peek(address).map_or(0, u64::from_le_bytes)
}

/// What a listed chunk links to, if its size is right.
fn next_after(memory: &mut Memory, chunk: u64, linking: Linking, fits: impl Fn(u64) -> bool) -> Option<u64> {
    let bytes: [u8; 24] =
        memory.peek(Some(chunk).filter(|it| *it != 0 && it.is_multiple_of(header::SIZE))?)?;
    fits(Header::parse(&bytes).size()).then(|| linking.target(word_at(&bytes, 16), chunk + header::SIZE))
}

/// Marks the chunks in an arena's fast bins as free, and returns how many lists were broken.
pub fn free_fast_chunks(walker: &mut Walker, arena: &Arena, stretches: &mut [Stretch]) -> u64 {
    let is_whole = |bin: &usize| {
        (0..ATTEMPTS).any(|_| {
            let first = first_fast_chunk(walker.memory, arena, *bin);
            let linking = match walker.clues.has_long_list(size_of_bin(*bin)) {
                true => walker.clues.linking,
                false => linking_of(walker.memory, first, size_of_bin(*bin)),
            };
            free_fast_list(walker.memory, stretches, first, size_of_bin(*bin), linking).is_some()
        })
    };
    let bins = fast_bins(walker.roots);
    let broken = bins.len() - bins.filter(is_whole).count();
    stretches.iter_mut().for_each(|stretch| stretch.links = Links::default());
    broken as u64
}

/// Read the wrong way, a list neither ends nor goes on.
fn linking_of(memory: &mut Memory, first: u64, size: u64) -> Linking {
    let mut step = |chunk| match chunk {
        0 => Some(0),
        _ => next_after(memory, chunk, Linking::Plain, |it| it == size),
    };
    (0..64).try_fold(first, |chunk, _| step(chunk)).map_or(Linking::Masked, |_| Linking::Plain)
}

fn free_fast_list(
    memory: &mut Memory,
    stretches: &mut [Stretch],
    mut chunk: u64,
    size: u64,
    linking: Linking,
) -> Option<()> {
    // A list that runs in a circle comes back to this.
    let mut landmark = 0;
    for count in 1u64.. {
        if chunk == 0 {
            break;
        }
        (chunk != landmark && (count % 4096 != 0 || !memory.has_given_up())).then_some(())?;
        landmark = if count.is_power_of_two() { chunk } else { landmark };
        let stretch = stretch::holding(stretches, chunk);
        let remembered =
            stretch.as_ref().filter(|_| count > FRESH_LINKS).and_then(|it| it.remembered_link(chunk));
        let next = remembered.or_else(|| next_after(memory, chunk, linking, |it| it == size))?;
        // A chunk that the walk did not see has been made since.
        if let Some(stretch) = stretch
            && stretch.chunk_at(chunk).is_some_and(|it| it.size == size && !it.is_free)
        {
            stretch.set_free(chunk..chunk + size);
            stretch.fast_bytes += size;
        }
        chunk = next;
    }
    Some(())
}

/// Marks the chunks in every tcache as free, and returns how many lists were broken.
pub fn free_tcache_chunks(walker: &mut Walker, stretches: &mut [Stretch]) -> u64 {
    let mut broken = 0;
    for (address, shape) in std::mem::take(&mut walker.clues.tcaches) {
        let mut bytes = vec![0; shape.size()];
        if walker.memory.has_given_up() || walker.memory.read(address, &mut bytes).is_none() {
            continue;
        }
        let (mut found, mut failed) = (0, 0);
        for bin in 0..shape.bins {
            let list = (0..ATTEMPTS).find_map(|attempt| {
                (attempt == 0 || walker.memory.read(address, &mut bytes).is_some()).then_some(())?;
                let (length, first) = shape.bin(&bytes, bin, walker.roots);
                (length <= walker.roots.settings.tcache_count).then_some(())?;
                let mut follow = |linking| tcache_list(walker.memory, bin, first, length, linking);
                follow(Linking::Masked).or_else(|| follow(Linking::Plain))
            });
            failed += u64::from(list.is_none());
            for chunk in list.into_iter().flatten() {
                found += 1;
                free_cached_chunk(stretches, chunk, bin);
            }
        }
        // With no sound list, it was the program's data.
        broken += if found > 0 { failed } else { 0 };
    }
    stretches.iter_mut().for_each(|stretch| stretch.cached.sort_by_key(|range| range.start));
    broken
}

fn suits_bin(size: u64, bin: usize) -> bool {
    if bin < EXACT_BINS { size == size_of_bin(bin) } else { size >= size_of_bin(EXACT_BINS) }
}

/// The chunks of a list, if it has exactly this length. Its links point to blocks, not to their headers.
fn tcache_list(
    memory: &mut Memory,
    bin: usize,
    first: u64,
    length: u64,
    linking: Linking,
) -> Option<Vec<u64>> {
    let (mut chunks, mut block) = (Vec::new(), first);
    for _ in 0..length {
        let chunk = block.checked_sub(header::SIZE)?;
        block = next_after(memory, chunk, linking, |size| suits_bin(size, bin))?;
        chunks.push(chunk);
    }
    (block == 0).then_some(chunks)
}

fn free_cached_chunk(stretches: &mut [Stretch], address: u64, bin: usize) -> Option<()> {
    let stretch = stretch::holding(stretches, address)?;
    let chunk = stretch.chunk_at(address).filter(|it| !it.is_free && suits_bin(it.size, bin))?;
    stretch.set_free(address..address + chunk.size);
    stretch.cached.push(address..address + chunk.size);
    Some(())
}
