//! The report for people: one screen, 80 columns wide.

use std::io::{self, Write};

use super::{Report, arenas, classes, glibc, ledger, mappings, remedies, sites, summary, types};

/// Prints a blank line and then its lines, or nothing if the dump has nothing for it.
type Section = fn(&mut dyn Write, &Report<'_>) -> io::Result<()>;

const SECTIONS: &[Section] = &[
    // What the reader needs first comes first.
    summary::write,
    ledger::write,
    mappings::write,
    |out, report| if report.is_heap_negligible() { Ok(()) } else { classes::write(out, report) },
    |out, report| if report.is_heap_negligible() { Ok(()) } else { arenas::write(out, report) },
    glibc::write,
    types::write,
    sites::write,
    remedies::write,
];

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    SECTIONS.iter().try_for_each(|section| section(out, report))
}
