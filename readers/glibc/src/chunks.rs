//! Follows the chunks of a stretch from each header to the next.
//!
//! A chunk is taken once the header after it is sound too, for that one says whether it is free. So the unsorted,
//! small and large bins need not be followed. What does not fit is read again; if it still does not, the walk goes
//! on at the next place from which several chunks follow one another.

use dfwmalloc_walker::PAGE;

use crate::arenas::{Arena, Extent};
use crate::header::{self, Header, SMALLEST_CHUNK, word_at};
use crate::lists::Clues;
use crate::memory::{Memory, Window};
use crate::roots::Roots;
use crate::stretch::{Chunk, Ending, Stretch};

/// How often a place is read before it counts as a tear.
const ATTEMPTS: usize = 3;
/// This many sound chunks in a row are not taken for the program's data.
const CONVINCING_CHAIN: usize = 8;
/// Reads that the search for sound chunks may make: this many, and one more for each page that is passed.
const FIRST_PROBES: u64 = 1 << 16;
/// Progress is reported, and the time looked at, after this many bytes.
const REPORT_EVERY: u64 = 4 << 20;

pub struct Walker<'a, 'm> {
    pub memory: &'a mut Memory<'m>,
    pub roots: &'a Roots,
    pub clues: Clues,
    window: Window,
    progress: &'a mut dyn FnMut(u64),
    done: u64,
    probes_left: u64,
    arena: u32,
    top_field: u64,
    extent: Extent,
    /// The arena's top, if it lies in the extent.
    top: Option<u64>,
}

enum Step {
    Chunk(Chunk),
    /// The marks at the end of a stretch that is full, which ends here.
    Fence(u64),
}

impl<'a, 'm> Walker<'a, 'm> {
    pub fn new(memory: &'a mut Memory<'m>, roots: &'a Roots, progress: &'a mut dyn FnMut(u64)) -> Self {
        Self {
            memory,
            roots,
            clues: Clues::default(),
            window: Window::new(),
            progress,
            done: 0,
            probes_left: FIRST_PROBES,
            arena: 0,
            top_field: 0,
            extent: Extent { start: 0, first_chunk: 0, end: 0, reach: 0, break_at: None },
            top: None,
        }
    }

    /// Turns to another arena.
    pub fn enter(&mut self, arena: &Arena) {
        (self.arena, self.top_field) = (arena.number, arena.top_field);
        self.clues.enter(self.memory, self.roots, arena);
    }

    /// One stretch, or several where the program has called `sbrk` itself.
    pub fn walk_extent(&mut self, extent: &Extent) -> Vec<Stretch> {
        self.begin(extent);
        let mut stretches = vec![self.walk()];
        while let Some(last) =
            stretches.last().filter(|it| extent.break_at.is_some() && it.ending == Ending::Fence)
        {
            match self.next_sound_chunk(last.end) {
                start if start < extent.end => (self.extent.start, self.extent.first_chunk) = (start, start),
                _ => break,
            }
            stretches.push(self.walk());
        }
        stretches
    }

    /// The stretch at the start of an extent that may hold something else altogether.
    pub fn try_extent(&mut self, extent: &Extent) -> Option<Stretch> {
        self.begin(extent);
        self.starts_chain(extent.first_chunk).then(|| self.walk()).filter(|it| it.ending != Ending::Open)
    }

    fn begin(&mut self, extent: &Extent) {
        self.extent = *extent;
        self.window.resident = self.memory.resident(extent.start..extent.end);
        self.window.forget();
        self.find_top();
    }

    fn find_top(&mut self) {
        let top = word_at(&self.memory.fetch(self.top_field..self.top_field + 8), 0);
        let is_here = (self.extent.first_chunk..self.extent.reach).contains(&top);
        self.top = (is_here && top.is_multiple_of(header::SIZE)).then_some(top);
    }

    /// Forgets what was read around an address, for the process may have changed it.
    fn look_again(&mut self, address: u64) {
        self.window.forget();
        self.find_top();
        let pages = address / PAGE * PAGE..(address / PAGE + 2) * PAGE;
        self.window.resident.update(&pages, &self.memory.resident(pages.clone()));
    }

    fn walk(&mut self) -> Stretch {
        let mut stretch = Stretch::new(self.arena, &self.extent);
        let (mut at, mut reported) = (stretch.first_chunk, stretch.start);
        while at < stretch.end {
            if at - reported >= REPORT_EVERY {
                self.advance(at - reported);
                reported = at;
                if self.memory.has_given_up() {
                    break;
                }
            }
            match self.step(at).or_else(|| self.step_again(at)) {
                Some(Step::Chunk(chunk)) => {
                    stretch.add(chunk);
                    if !chunk.is_free && self.clues.wants(chunk.size) {
                        self.clues.note(&mut self.window, self.memory, self.roots, &mut stretch, chunk);
                    }
                    at += chunk.size;
                }
                Some(Step::Fence(end)) => {
                    (stretch.chunks_end, stretch.end, stretch.ending) = (at, end, Ending::Fence);
                    break;
                }
                None => match self.top.filter(|top| *top <= at) {
                    Some(top) => {
                        self.end_with_top(&mut stretch, top);
                        break;
                    }
                    None => at = self.pass_tear(&mut stretch, at),
                },
            }
        }
        self.advance(stretch.end.saturating_sub(reported));
        stretch
    }

    fn advance(&mut self, bytes: u64) {
        self.done += bytes;
        self.probes_left += bytes / PAGE;
        (self.progress)(self.done);
    }

    fn end_with_top(&mut self, stretch: &mut Stretch, top: u64) {
        let end = self.header(top).and_then(|header| top.checked_add(header.size()));
        // Only the top's own size tells where a mapping of the main arena ends.
        if let Some(end) = end.filter(|end| *end > top && end.is_multiple_of(PAGE)) {
            stretch.end = stretch.end.min(end);
        }
        stretch.can_shrink = self.extent.break_at.is_some_and(|end| stretch.end >= end);
        stretch.end_with_top(top);
    }

    #[inline]
    fn header(&mut self, address: u64) -> Option<Header> {
        self.window.get(self.memory, address, header::SIZE as usize).map(Header::parse)
    }

    #[inline(always)]
    fn step(&mut self, at: u64) -> Option<Step> {
        self.step_by(at, Self::header)
    }

    #[cold]
    fn step_again(&mut self, at: u64) -> Option<Step> {
        (1..ATTEMPTS).find_map(|_| {
            self.look_again(at);
            if let Some(next) = self.header(at).and_then(|header| self.end_of(at, header)) {
                self.look_again(next);
            }
            self.step(at)
        })
    }

    /// What lies at an address. `None` for the top, and for anything that cannot be.
    #[inline(always)]
    fn step_by(&mut self, at: u64, read: impl Fn(&mut Self, u64) -> Option<Header>) -> Option<Step> {
        let header = read(self, at)?;
        let Some(next) = self.end_of(at, header) else { return self.fence_end(at, header).map(Step::Fence) };
        let mut chunk = Chunk { address: at, size: next - at, is_free: false };
        // A free chunk would have merged with the top.
        if Some(next) != self.top && next < self.extent.end {
            let after = read(self, next)?;
            chunk.is_free = after.follows_free_chunk();
            let is_sound = self.end_of(next, after).is_some() || self.fence_end(next, after).is_some();
            (is_sound && (!chunk.is_free || after.previous_size == chunk.size)).then_some(())?;
        }
        Some(Step::Chunk(chunk))
    }

    /// The end of the chunk with this header, if it can be one.
    #[inline(always)]
    fn end_of(&self, at: u64, header: Header) -> Option<u64> {
        let room = self.top.unwrap_or(self.extent.end - header::SIZE).checked_sub(at)?;
        let is_sound = header.suits(self.arena == 0) && (SMALLEST_CHUNK..=room).contains(&header.size());
        is_sound.then(|| at + header.size())
    }

    /// A full stretch ends with up to three bare headers, at the end of a page. In a heap the last has no size.
    fn fence_end(&self, at: u64, header: Header) -> Option<u64> {
        let (is_main, end) = (self.arena == 0, (at + 1).next_multiple_of(PAGE));
        let fits = match (header.size(), end - at) {
            (header::SIZE, 32 | 48) => is_main || end == self.extent.end,
            (0, 16) => !is_main && end == self.extent.end,
            _ => false,
        };
        (fits && header.suits(is_main) && end <= self.extent.end && self.top != Some(at)).then_some(end)
    }

    /// Returns where the walk goes on.
    #[cold]
    fn pass_tear(&mut self, stretch: &mut Stretch, at: u64) -> u64 {
        let end = self.header(at).and_then(|header| self.end_of(at, header));
        if let Some(end) = end.filter(|_| self.is_in_bin(at)) {
            stretch.add(Chunk { address: at, size: end - at, is_free: true });
            return end;
        }
        // If the next header is merely in swap, this chunk's size is to be believed.
        let is_in_swap = |end: &u64| self.memory.swapped(*end..*end + 1).run_end(*end).is_some();
        let from = end.filter(is_in_swap).unwrap_or(at + header::SIZE);
        let next = self.next_sound_chunk(from);
        stretch.add_unknown(at..next);
        next
    }

    /// Whether a chunk's two links lead to chunks that link back to it.
    fn is_in_bin(&mut self, chunk: u64) -> bool {
        let mut link =
            |from: u64, offset| Some(u64::from_le_bytes(self.memory.peek(from.checked_add(offset)?)?));
        [(16, 24), (24, 16)].into_iter().all(|(there, back)| {
            link(chunk, there).and_then(|neighbour| link(neighbour, back)) == Some(chunk)
        })
    }

    /// The first address from `at` on where chunks or the top start, or else the end of the extent.
    fn next_sound_chunk(&mut self, mut at: u64) -> u64 {
        let end = self.top.filter(|top| *top >= at).map_or(self.extent.end, |top| top.min(self.extent.end));
        while at < end {
            match self.header(at) {
                _ if at.is_multiple_of(PAGE) && self.memory.has_given_up() => break,
                Some(_) if self.starts_chain(at) => return at,
                Some(_) => at += header::SIZE,
                None => {
                    let rest = (at + 1).next_multiple_of(PAGE)..end;
                    at = self.window.resident.within(&rest).next().map_or(end, |run| run.start);
                }
            }
            self.probes_left += u64::from(at.is_multiple_of(PAGE));
        }
        end
    }

    /// Stricter than the walk, since this may be anywhere in the program's data.
    fn starts_chain(&mut self, mut at: u64) -> bool {
        let mut follows_free_chunk = false;
        for length in 0..CONVINCING_CHAIN {
            match self.step_by(at, Self::probe) {
                _ if Some(at) == self.top => return true,
                Some(Step::Fence(_)) => return length > 0,
                Some(Step::Chunk(chunk)) if chunk.is_free && follows_free_chunk => return false,
                Some(Step::Chunk(chunk)) => {
                    let is_last = at + chunk.size + SMALLEST_CHUNK >= self.extent.end;
                    let needs_flag = self.arena != 0 && !chunk.is_free && !is_last;
                    if needs_flag && !self.probe(at).is_some_and(Header::names_thread_arena) {
                        return false;
                    }
                    (at, follows_free_chunk) = (at + chunk.size, chunk.is_free);
                }
                None => return false,
            }
        }
        true
    }

    /// Reads a header without moving the window.
    fn probe(&mut self, address: u64) -> Option<Header> {
        if let Some(bytes) = self.window.held(address, header::SIZE as usize) {
            return Some(Header::parse(bytes));
        }
        self.window.resident.run_end(address)?;
        self.probes_left = self.probes_left.checked_sub(1)?;
        let mut bytes = [0; header::SIZE as usize];
        self.memory.read(address, &mut bytes).map(|()| Header::parse(&bytes))
    }
}
