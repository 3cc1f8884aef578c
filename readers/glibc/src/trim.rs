//! Foresees what `malloc_trim(0)` would do with each run of free bytes.
//!
//! It merges the fast chunks with their neighbours, and returns the whole pages of each free chunk, except the page
//! with its header and links. It lowers the main arena's top. It leaves tcaches and other arenas' tops alone.

use std::ops::Range;

use dfwmalloc_protocol::dump::Glibc;
use dfwmalloc_walker::PAGE;

use crate::header::{self, Header, SMALLEST_CHUNK};
use crate::memory::{Memory, Pages};
use crate::roots::Settings;
use crate::stretch::{Ending, Stretch};

/// A free chunk's header and four links.
const FREE_CHUNK_HEAD: u64 = 48;
/// So many old headers within [`Glibc::FIRST_THRESHOLD`] bytes of a hole show that it was made of small chunks.
const OLD_HEADERS: usize = 3;
/// The most words of a hole that are tried as old headers.
const MOST_TRIES: usize = 64;

#[derive(Default)]
pub struct Foresight {
    /// Pages with no used chunk that a trim would leave, in order.
    pub kept: Vec<Range<u64>>,
    /// Resident bytes of the top.
    pub top: u64,
    /// Resident free bytes that would be gone if the thresholds had not risen.
    pub due_to_thresholds: u64,
}

pub fn foresee(memory: &mut Memory, stretch: &Stretch, resident: &Pages, settings: &Settings) -> Foresight {
    let mut foresight = Foresight::default();
    let has_risen = settings.is_dynamic && settings.mmap_threshold > Glibc::FIRST_THRESHOLD;
    if stretch.ending == Ending::Top {
        foresight.top = resident.bytes_in(&(stretch.chunks_end..stretch.end));
        let beyond_pad =
            stretch.chunks_end.saturating_add(settings.top_pad.max(Glibc::FIRST_THRESHOLD))..stretch.end;
        if has_risen && (stretch.can_shrink || stretch.arena != 0) {
            foresight.due_to_thresholds = resident.bytes_in(&beyond_pad);
        }
    }
    let mut cached = stretch.cached.iter().peekable();
    for run in stretch.free_runs() {
        // What precedes the first chunk is not used either.
        let run_start =
            if run.start == stretch.first_chunk { stretch.start / PAGE * PAGE } else { run.start };
        let (mut settled, mut from) = (run_start.next_multiple_of(PAGE), run.start);
        while from < run.end {
            let barrier = cached.next_if(|chunk| chunk.start < run.end).cloned().unwrap_or(run.end..run.end);
            let returned = returned_pages(stretch, from..barrier.start, settings);
            if !returned.is_empty() {
                foresight.keep(settled..returned.start);
                settled = returned.end;
                let is_hole = stretch.ending != Ending::Top || barrier.start <= stretch.chunks_end;
                if has_risen && is_hole && held_large_chunks(memory, stretch, from..barrier.start, resident) {
                    foresight.due_to_thresholds += resident.bytes_in(&returned);
                }
            }
            from = barrier.end;
        }
        foresight.keep(settled..run.end / PAGE * PAGE);
    }
    foresight
}

impl Foresight {
    fn keep(&mut self, pages: Range<u64>) {
        self.kept.extend((!pages.is_empty()).then_some(pages));
    }
}

/// The pages that go back of what will be one free chunk.
fn returned_pages(stretch: &Stretch, chunk: Range<u64>, settings: &Settings) -> Range<u64> {
    if stretch.ending != Ending::Top || chunk.end < stretch.end {
        (chunk.start + FREE_CHUNK_HEAD).next_multiple_of(PAGE)..chunk.end / PAGE * PAGE
    } else if stretch.can_shrink {
        let spare = (chunk.end - chunk.start).saturating_sub(SMALLEST_CHUNK + 1);
        chunk.end - spare / settings.trim_unit * settings.trim_unit..chunk.end
    } else {
        0..0
    }
}

/// Whether a hole was left by chunks large enough for a mapping. Merging leaves the old headers in place.
fn held_large_chunks(memory: &mut Memory, stretch: &Stretch, hole: Range<u64>, resident: &Pages) -> bool {
    let Some(spare) = (hole.end - hole.start).checked_sub(Glibc::FIRST_THRESHOLD) else { return false };
    let start = (hole.start + spare / 2).next_multiple_of(header::SIZE);
    let end_of = |at: u64, bytes: &[u8]| {
        let header = Header::parse(bytes);
        let fits = (SMALLEST_CHUNK..=stretch.end - at).contains(&header.size());
        (fits && header.suits(stretch.arena == 0)).then(|| at + header.size())
    };
    let mut ends = Vec::new();
    for run in resident.within(&(start..hole.end.min(start + Glibc::FIRST_THRESHOLD))) {
        let mut bytes = vec![0; (run.end - run.start) as usize];
        memory.read(run.start, &mut bytes);
        let headers = run.step_by(header::SIZE as usize).zip(bytes.chunks(header::SIZE as usize));
        ends.extend(headers.filter_map(|(at, bytes)| end_of(at, bytes)).take(MOST_TRIES - ends.len()));
    }
    let leads_on = |end: &u64| {
        *end == stretch.end || memory.peek::<16>(*end).is_some_and(|bytes| end_of(*end, &bytes).is_some())
    };
    ends.into_iter().filter(leads_on).take(OLD_HEADERS).count() < OLD_HEADERS
}
