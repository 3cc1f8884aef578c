//! Adds Python's pools and the types of the used blocks to a dump, however `malloc`'s part of it was taken.

use std::fs::File;

use dfwmalloc_program::{Area, Files, Program};
use dfwmalloc_walker::Source;

use crate::say;

/// A process, or its core.
pub struct Subject<'a> {
    pub source: &'a mut dyn Source,
    /// All mappings, in address order.
    pub areas: &'a [Area],
    /// Opens the file that the process knows by this path.
    pub open: &'a dyn Fn(&str) -> Option<File>,
    pub is_core: bool,
}

/// `chunks` are the used blocks of glibc's heap, if the dump is of that.
pub fn add(dump: &mut Vec<u8>, subject: Subject<'_>, chunks: impl Iterator<Item = (u64, u64)>) {
    let files = Files { open: subject.open, may_have_changed: subject.is_core };
    let mut program = Program::new(subject.source, subject.areas, files);
    dfwmalloc_types::complete(dump, &mut program, chunks, dfwmalloc_types::MOST_PAGES);
}

/// For a process that answered the signal, and whose memory cannot be read.
pub fn note_missing(dump: &mut Vec<u8>, areas: &[Area], why: &anyhow::Error) {
    let why = format!("{why:#}");
    if let Some(python) = dfwmalloc_types::note_unread(dump, areas, why.trim_end_matches('.')) {
        say(format_args!("the dump lacks the pools and types of {}: {why}", python.name));
    }
}
