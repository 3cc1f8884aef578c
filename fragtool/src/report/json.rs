//! The report for programs. `docs/report.md` describes every key, and each is a promise.

use std::io::{self, Write};

use dfwmalloc_analysis::Ledger;
use dfwmalloc_cli::display::Percent;
use serde::Serialize;

use super::{Report, arenas, classes, glibc, ledger, mappings, remedies, sites, summary, types};

pub fn write_json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    writeln!(out)
}

#[derive(Serialize)]
pub struct Json<'a> {
    pid: Option<u64>,
    command: Option<&'a str>,
    time: Option<&'a str>,
    allocator: Option<&'a str>,
    heap_unread: Option<&'a str>,
    malloc_ahead: Option<&'a str>,
    summary: Vec<String>,
    cause: &'static str,
    rss_anon: Option<u64>,
    has_residency: bool,
    partial: bool,
    skipped: u64,
    caveats: Vec<String>,
    ledger: Ledger,
    #[serde(flatten)]
    balance: ledger::Json<'a>,
    largest_mappings: Vec<mappings::Json<'a>>,
    pss_anon: Option<u64>,
    shared: u64,
    locked: u64,
    tree_trim_adds: u64,
    descendants: Option<u64>,
    excess: u64,
    live: u64,
    waste_percent: f64,
    healthy: Option<bool>,
    largest_free_gap: u64,
    size_classes: Vec<classes::Json>,
    arenas: Vec<arenas::Json<'a>>,
    glibc: Option<glibc::Json>,
    remedies: Vec<remedies::Json>,
    #[serde(flatten)]
    sites: sites::Json<'a>,
    #[serde(flatten)]
    types: types::Json<'a>,
}

impl<'a> Json<'a> {
    pub fn new(report: &'a Report<'a>) -> Self {
        let analysis = report.analysis;
        let (metadata, ledger) = (analysis.dump.metadata(), analysis.ledger);
        Self {
            pid: metadata.pid,
            command: metadata.command.as_deref(),
            time: metadata.time.as_deref(),
            rss_anon: metadata.rss_anon,
            allocator: metadata.allocator(),
            heap_unread: metadata.heap_unread.as_deref(),
            malloc_ahead: metadata.process.malloc_ahead.as_deref(),
            summary: summary::sentences(report),
            cause: report.diagnosis.cause.name(),
            balance: ledger::Json::new(&analysis.balance, metadata.process.cgroup.as_ref()),
            largest_mappings: mappings::json(&metadata.process.mappings),
            pss_anon: metadata.process.proportional.map(|it| it.anonymous),
            shared: analysis.sharing.shared_bytes,
            locked: analysis.sharing.locked.resident(),
            tree_trim_adds: analysis.sharing.shared.free_releasable,
            descendants: metadata.process.descendants.map(|it| it.count),
            has_residency: analysis.dump.has_residency(),
            partial: metadata.partial,
            skipped: metadata.skipped,
            caveats: analysis.caveats(),
            ledger,
            excess: ledger.excess,
            live: analysis.heap.live,
            waste_percent: Percent::of(ledger.waste(), ledger.total()).0,
            healthy: report.diagnosis.healthy,
            largest_free_gap: analysis.largest_free_gap,
            size_classes: classes::json(report),
            arenas: arenas::json(report),
            glibc: glibc::json(report),
            remedies: remedies::json(report),
            sites: sites::json(report),
            types: types::json(report),
        }
    }
}
