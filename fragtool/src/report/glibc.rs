//! What only glibc's heap has.

use std::io::{self, Write};

use dfwmalloc_analysis::{Analysis, GlibcAction};
use dfwmalloc_cli::display::Bytes;
use serde::Serialize;

use super::Report;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let Some(Json { mmap_threshold, trim_threshold }) = json(report) else { return Ok(()) };
    writeln!(
        out,
        "\nThe mmap threshold is {}, and the trim threshold {}.",
        Bytes(mmap_threshold),
        Bytes(trim_threshold)
    )
}

/// The words for a remedy. The first line has room for 59 characters, and so has each further one.
pub fn advice(action: GlibcAction, _: &Analysis<'_>, _pid: &str) -> String {
    match action {
        GlibcAction::MallocTrim => "Have the program call malloc_trim(0)".into(),
    }
}

#[derive(Serialize)]
pub struct Json {
    mmap_threshold: u64,
    trim_threshold: u64,
}

pub fn json(report: &Report<'_>) -> Option<Json> {
    let glibc = report.analysis.dump.metadata().glibc.as_ref()?;
    Some(Json { mmap_threshold: glibc.mmap_threshold, trim_threshold: glibc.trim_threshold })
}
