//! The arenas, and the threads that allocate from each.

use std::io::{self, Write};

use dfwmalloc_analysis::{Arena, Usage};
use dfwmalloc_cli::display::shorten;
use dfwmalloc_protocol::dump::Thread;
use serde::Serialize;

use super::Report;
use super::table::{Listing, write_heading, write_rest, write_usage};

/// How many arenas fit the screen.
const LINES: usize = 3;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let analysis = report.analysis;
    if analysis.rows.is_empty() {
        return Ok(());
    }
    let listing = Listing::new(report, if report.sites.is_some() { 1 } else { LINES });
    let knows_threads = !analysis.dump.metadata().threads.is_empty();
    write_heading(out, "Arena", "thread")?;
    let (shown, rest) = listing.split(&analysis.arenas, |arena| &arena.usage);
    for arena in shown {
        let owner = owner(arena).unwrap_or_else(|| if knows_threads { "none" } else { "unknown" }.into());
        write_usage(out, &name(arena), &arena.usage, &owner)?;
    }
    write_rest(out, rest.iter().map(|arena| arena.usage))
}

/// The number that Python's pools have in a dump would tell a reader nothing.
pub fn name(arena: &Arena<'_>) -> String {
    if arena.is_python { "Python".into() } else { arena.id.to_string() }
}

/// Its role, or else the name and id of its first thread, and how many share it.
pub fn owner(arena: &Arena<'_>) -> Option<String> {
    arena.role().or_else(|| threads(&arena.threads))
}

fn threads(threads: &[&Thread]) -> Option<String> {
    let (first, others) = threads.split_first()?;
    let others = if others.is_empty() { String::new() } else { format!(" +{}", others.len()) };
    Some(format!("{} ({}){others}", shorten(&first.name, 15), first.tid).trim_start().into())
}

#[derive(Serialize)]
pub struct Json<'a> {
    arena: u32,
    blocks: u64,
    /// For an arena of glibc's, whose threads cannot be named.
    #[serde(skip_serializing_if = "Option::is_none")]
    thread_count: Option<u64>,
    threads: Vec<ThreadJson<'a>>,
    #[serde(flatten)]
    usage: Usage,
}

#[derive(Serialize)]
struct ThreadJson<'a> {
    tid: u64,
    name: &'a str,
}

pub fn json<'a>(report: &Report<'a>) -> Vec<Json<'a>> {
    Vec::from_iter(report.analysis.arenas.iter().map(|arena| Json {
        arena: arena.id,
        blocks: arena.blocks,
        thread_count: arena.glibc.map(|it| it.threads),
        threads: arena.threads.iter().map(|it| ThreadJson { tid: it.tid, name: &it.name }).collect(),
        usage: arena.usage,
    }))
}
