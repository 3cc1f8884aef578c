//! The opening of the report: which process, and the judgement.

use std::io::{self, Write};

use dfwmalloc_cli::display::{Bytes, Percent, shorten};
use dfwmalloc_protocol::dump::Metadata;

use super::Report;

/// The process that a dump is of, if it says.
pub fn title(metadata: &Metadata) -> Option<String> {
    let command = metadata.command.as_deref().map(|command| shorten(without_folder(command), 44));
    match (command, metadata.pid) {
        (Some(command), Some(pid)) => Some(format!("{command} (pid {pid})")),
        (None, Some(pid)) => Some(format!("pid {pid}")),
        (command, None) => command.map(String::from),
    }
}

/// A long path would crowd out the program's name.
fn without_folder(command: &str) -> &str {
    let program = command.split(' ').next().unwrap_or_default();
    let folder = program.rfind('/').filter(|_| program.starts_with('/'));
    folder.map_or(command, |end| &command[end + 1..])
}

pub fn write(out: &mut dyn Write, &Report { analysis, .. }: &Report<'_>) -> io::Result<()> {
    let (metadata, ledger) = (analysis.dump.metadata(), &analysis.ledger);
    let heading: Vec<_> = title(metadata)
        .into_iter()
        .chain(metadata.time.as_deref().map(|time| shorten(time, 25).into()))
        .collect();
    if !heading.is_empty() {
        writeln!(out, "{}", heading.join(", "))?;
    }
    let judgement = match (analysis.is_healthy(), analysis.is_complete()) {
        (true, true) => "The heap is healthy",
        (true, false) => "Too little was read to judge",
        (false, _) if ledger.free_pinned >= ledger.free_releasable => "The heap is fragmented",
        (false, _) => "The heap keeps free pages",
    };
    let (waste, total) = (ledger.waste(), ledger.total());
    let free = match Percent::of(waste, total) {
        _ if !analysis.is_complete() => format!("at least {}", Bytes(waste)),
        // In a tiny heap, a large share would alarm for nothing.
        Percent(10.0..) if analysis.is_healthy() => format!("only {}", Bytes(waste)),
        share => format!("{} ({share})", Bytes(waste)),
    };
    writeln!(out, "{judgement}: {free} of {} resident is free.", Bytes(total))?;
    analysis.caveats().iter().try_for_each(|caveat| writeln!(out, "{caveat}"))
}
