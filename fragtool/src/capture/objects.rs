//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use dfwmalloc_program::Program;
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_types::{Kin, MOST_PAGES, Options, OutOfTime};

use super::progress::Progress;
use super::subject::Subject;
use crate::process::pagemap::SharedPages;
use crate::say;

/// `chunks` are the used blocks of glibc's heap, if the dump is of that.
pub fn add(
    draft: &mut Draft,
    dump: &mut Dump,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) {
    let missing = match subject.closed {
        Some(why) => {
            dfwmalloc_types::note_unread(draft, subject.areas, "the process's memory is closed to the tool")
                .map(|python| format!("the dump lacks the pools and types of {}: {why}", python.name))
        }
        None => read(draft, dump, subject, chunks, kin)
            .err()
            .map(|_| "the types could not be named in time. Raise --timeout".into()),
    };
    missing.filter(|_| !subject.is_quiet).into_iter().for_each(say);
}

fn read(
    draft: &mut Draft,
    dump: &mut Dump,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) -> Result<(), OutOfTime> {
    let mut shared = subject.process.and_then(SharedPages::of);
    let mut progress = Progress::new(subject.is_quiet);
    let options = Options {
        most_pages: kin.map_or(MOST_PAGES, Kin::most_pages),
        kin,
        is_shared: &mut |page| shared.as_mut().is_some_and(|shared| shared.has(page)),
        progress: &mut |done, all| progress.show(done, all),
    };
    let mut program = Program::new(subject.source, subject.areas, subject.files);
    dfwmalloc_types::complete(draft, dump, &mut program, chunks, options)
}
