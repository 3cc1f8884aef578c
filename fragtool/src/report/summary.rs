//! The opening of the report: which process, the largest cause of its size, and what to do.

use std::io::{self, Write};

use dfwmalloc_cli::display::{Bytes, shorten, wrap};
use dfwmalloc_protocol::dump::Metadata;

use super::{Report, remedies};

const WIDTH: usize = 80;

/// The process that a dump is of, if it says.
pub fn title(metadata: &Metadata) -> Option<String> {
    title_within(metadata, 44)
}

fn title_within(metadata: &Metadata, room: usize) -> Option<String> {
    let command = metadata.command.as_deref().map(|command| shorten(without_folder(command), room));
    match (command, metadata.pid) {
        (Some(command), Some(pid)) => Some(format!("{command} (pid {pid})")),
        (None, Some(pid)) => Some(format!("pid {pid}")),
        (command, None) => command.map(String::from),
    }
}

/// A long path would crowd out the program's name.
pub fn without_folder(command: &str) -> &str {
    let program = command.split(' ').next().unwrap_or_default();
    program.rfind('/').map_or(command, |end| &command[end + 1..])
}

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let metadata = report.analysis.dump.metadata();
    let allocator = metadata.allocator().map(|name| format!("on {}", shorten(name, 20)));
    write_heading(out, metadata, allocator)?;
    sentences(report).iter().chain(&report.analysis.caveats()).try_for_each(|it| write_wrapped(out, it))
}

/// The process, a remark on it, and the time.
pub fn write_heading(out: &mut dyn Write, metadata: &Metadata, remark: Option<String>) -> io::Result<()> {
    let room = 42_usize.saturating_sub(remark.as_ref().map_or(0, String::len));
    let time = metadata.time.as_deref().map(|time| shorten(time, 25).into());
    let named = Vec::from_iter(title_within(metadata, room).into_iter().chain(remark)).join(" ");
    let heading = Vec::from_iter(Some(named).filter(|it| !it.is_empty()).into_iter().chain(time));
    if heading.is_empty() { Ok(()) } else { writeln!(out, "{}", heading.join(", ")) }
}

pub fn write_wrapped(out: &mut dyn Write, text: &str) -> io::Result<()> {
    wrap(text, WIDTH).iter().try_for_each(|line| writeln!(out, "{line}"))
}

/// The largest cause, and what to do.
pub fn sentences(report: &Report<'_>) -> Vec<String> {
    let (diagnosis, pid) = (&report.diagnosis, report.pid_text());
    let advice = diagnosis.advice(&pid).or_else(|| for_waste(report, &pid));
    [diagnosis.finding()].into_iter().chain(advice).collect()
}

fn for_waste(report: &Report<'_>, pid: &str) -> Option<String> {
    let Report { analysis, diagnosis, remedies, .. } = report;
    if !diagnosis.cause.is_waste() {
        return None;
    }
    let sharing = &analysis.sharing;
    let best = remedies.first();
    let out_of_reach =
        |bytes: u64| bytes > analysis.ledger.waste() / 2 && best.is_none_or(|it| it.bytes < bytes / 2);
    Some(match best {
        _ if out_of_reach(sharing.shared.waste()) => match remedies::tree_root(analysis) {
            Some(root) => format!(
                "Other processes share {} of that, so treat them together: `dfwmalloc-fragtool report --tree {root}`",
                Bytes(sharing.shared.waste())
            ),
            None => format!(
                "Other processes share {} of that, so this one cannot return it alone.",
                Bytes(sharing.shared.waste())
            ),
        },
        Some(best) => remedies::sentence(best, &remedies::advice(best, remedies, analysis, pid)),
        None if out_of_reach(sharing.locked.waste()) => {
            "Its pages are locked, so none can be returned.".into()
        }
        None => remedies::SPREAD_THIN.into(),
    })
}
