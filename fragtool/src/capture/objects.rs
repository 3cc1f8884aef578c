//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use dfwmalloc_program::Program;
use dfwmalloc_types::{MOST_PAGES, Options, OutOfTime};

use super::progress::Progress;
use super::subject::Subject;
use crate::accounting::sharing;
use crate::say;

/// `chunks` are the used blocks of glibc's heap, if the dump is of that.
pub fn add(dump: &mut Vec<u8>, subject: &mut Subject, chunks: impl Iterator<Item = (u64, u64)>) {
    let missing = match subject.closed {
        Some(why) => {
            dfwmalloc_types::note_unread(dump, subject.areas, "the process's memory is closed to the tool")
                .map(|python| format!("the dump lacks the pools and types of {}: {why}", python.name))
        }
        None => read(dump, subject, chunks)
            .err()
            .map(|_| "the types could not be named in time. Raise --timeout".into()),
    };
    missing.filter(|_| !subject.is_quiet).into_iter().for_each(say);
}

fn read(
    dump: &mut Vec<u8>,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
) -> Result<(), OutOfTime> {
    let (pagemap, mut progress) =
        (subject.process.and_then(sharing::pagemap), Progress::new(subject.is_quiet));
    let mut probe = pagemap.as_ref().map(sharing::probe);
    let options = Options {
        most_pages: MOST_PAGES,
        is_shared: &mut |page| probe.as_mut().is_some_and(|is_shared| is_shared(page)),
        progress: &mut |done, all| progress.show(done, all),
    };
    let mut program = Program::new(subject.source, subject.areas, subject.files);
    dfwmalloc_types::complete(dump, &mut program, chunks, options)
}
