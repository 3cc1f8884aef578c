//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use dfwmalloc_program::Program;
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_types::{Kin, MOST_PAGES, Options, OutOfTime};

use super::progress::Progress;
use super::subject::Subject;
use crate::process::pagemap::SharedPages;
use crate::say;

/// `chunks` are the used blocks of glibc's heap, if the dump is of that. Returns all rows, if they had to be read.
pub fn add(
    draft: &mut Draft,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) -> Option<Dump> {
    let missing = match subject.closed {
        Some(why) => {
            let python = dfwmalloc_types::note_unread(
                draft,
                subject.areas,
                "the process's memory is closed to the tool",
            )?;
            format!("the dump lacks the pools and types of {}: {why}", python.name)
        }
        None => match read(draft, subject, chunks, kin) {
            Ok(dump) => return dump,
            Err(OutOfTime) => "the types could not be named in time. Raise --timeout".into(),
        },
    };
    if !subject.is_quiet {
        say(missing);
    }
    None
}

fn read(
    draft: &mut Draft,
    subject: &mut Subject,
    chunks: impl Iterator<Item = (u64, u64)>,
    kin: Option<&Kin>,
) -> Result<Option<Dump>, OutOfTime> {
    let mut shared = subject.process.and_then(SharedPages::of);
    let mut progress = Progress::new(subject.is_quiet);
    let options = Options {
        most_pages: kin.map_or(MOST_PAGES, Kin::most_pages),
        kin,
        is_shared: &mut |page| shared.as_mut().is_some_and(|shared| shared.has(page)),
        progress: &mut |done, all| progress.show(done, all),
    };
    let mut program = Program::new(subject.source, subject.areas, subject.files);
    dfwmalloc_types::complete(draft, &mut program, chunks, options)
}
