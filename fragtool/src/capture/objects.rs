//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use dfwmalloc_program::Program;
use dfwmalloc_types::MOST_PAGES;

use super::progress::Progress;
use super::subject::Subject;
use crate::say;

/// `chunks` are the used blocks of glibc's heap, if the dump is of that.
pub fn add(dump: &mut Vec<u8>, subject: &mut Subject, chunks: impl Iterator<Item = (u64, u64)>) {
    let missing = match subject.closed {
        Some(why) => {
            dfwmalloc_types::note_unread(dump, subject.areas, "the process's memory is closed to the tool")
                .map(|python| format!("the dump lacks the pools and types of {}: {why}", python.name))
        }
        None => {
            let mut program = Program::new(subject.source, subject.areas, subject.files);
            let mut progress = Progress::new(subject.is_quiet);
            let outcome =
                dfwmalloc_types::complete(dump, &mut program, chunks, MOST_PAGES, &mut |done, all| {
                    progress.show(done, all)
                });
            outcome.err().map(|_| "the types could not be named in time. Raise --timeout".into())
        }
    };
    missing.filter(|_| !subject.is_quiet).into_iter().for_each(say);
}
