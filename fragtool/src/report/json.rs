//! The report for programs. `docs/report.md` describes every key, and each is a promise.

use std::io::{self, Write};

use dfwmalloc_analysis::Ledger;
use dfwmalloc_cli::display::Percent;
use serde::Serialize;

use super::{Report, arenas, classes, glibc, remedies, sites, types};

pub fn write_json(out: &mut dyn Write, value: &impl Serialize) -> io::Result<()> {
    serde_json::to_writer_pretty(&mut *out, value)?;
    writeln!(out)
}

#[derive(Serialize)]
pub struct Json<'a> {
    pid: Option<u64>,
    command: Option<&'a str>,
    time: Option<&'a str>,
    rss_anon: Option<u64>,
    swap: Option<u64>,
    has_residency: bool,
    partial: bool,
    skipped: u64,
    caveats: Vec<String>,
    ledger: Ledger,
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
            swap: metadata.swap,
            has_residency: analysis.dump.has_residency(),
            partial: metadata.partial,
            skipped: metadata.skipped,
            caveats: analysis.caveats(),
            ledger,
            excess: ledger.excess,
            live: analysis.heap.live,
            waste_percent: Percent::of(ledger.waste(), ledger.total()).0,
            // The missing rows could hold any amount of waste.
            healthy: Some(analysis.is_healthy()).filter(|&healthy| !healthy || analysis.is_complete()),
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
