//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use std::collections::HashMap;

use dfwmalloc_program::Program;
use dfwmalloc_types::{Kin, MOST_PAGES, Options, OutOfTime};

use super::progress::Progress;
use super::subject::Subject;
use crate::accounting::sharing;
use crate::say;

/// `chunks` are the used blocks of glibc's heap, if the dump is of that.
pub fn add(
    dump: &mut Vec<u8>,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) {
    let missing = match subject.closed {
        Some(why) => {
            dfwmalloc_types::note_unread(dump, subject.areas, "the process's memory is closed to the tool")
                .map(|python| format!("the dump lacks the pools and types of {}: {why}", python.name))
        }
        None => read(dump, subject, chunks, kin)
            .err()
            .map(|_| "the types could not be named in time. Raise --timeout".into()),
    };
    missing.filter(|_| !subject.is_quiet).into_iter().for_each(say);
}

fn read(
    dump: &mut Vec<u8>,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) -> Result<(), OutOfTime> {
    let (pagemap, mut progress) =
        (subject.process.and_then(sharing::pagemap), Progress::new(subject.is_quiet));
    let mut probe = pagemap.as_ref().map(sharing::probe).map(remembered);
    let options = Options {
        most_pages: kin.map_or(MOST_PAGES, Kin::most_pages),
        kin,
        is_shared: &mut |page| probe.as_mut().is_some_and(|is_shared| is_shared(page)),
        progress: &mut |done, all| progress.show(done, all),
    };
    let mut program = Program::new(subject.source, subject.areas, subject.files);
    dfwmalloc_types::complete(dump, &mut program, chunks, options)
}

/// Asks once about each page, since both the pools and the types need the answer.
fn remembered(mut is_shared: impl FnMut(u64) -> bool) -> impl FnMut(u64) -> bool {
    const WINDOW: u64 = 512;
    let (mut windows, mut recent) = (HashMap::new(), (u64::MAX, [0u64; WINDOW as usize / 64]));
    move |page| {
        let first = page / WINDOW * WINDOW;
        if recent.0 != first {
            let mut word =
                |start: u64| (0..64).fold(0, |word, bit| word | u64::from(is_shared(start + bit)) << bit);
            let read = || std::array::from_fn(|index| word(first + index as u64 * 64));
            recent = (first, *windows.entry(first).or_insert_with(read));
        }
        recent.1[(page % WINDOW / 64) as usize] >> (page % 64) & 1 == 1
    }
}
