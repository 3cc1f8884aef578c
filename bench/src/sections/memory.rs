//! What stays resident after a program has freed most of its memory.

use super::{Section, USUAL};
use crate::chart::{self, Panel, Scale};
use crate::comparison::Comparison;
use crate::markdown::{self, Table, Targets};
use crate::plan::Plan;
use crate::redis::Traffic;
use crate::results::Results;
use crate::workload::Workload;

pub const SECTION: Section = Section {
    name: "memory",
    title: "Memory under fragmentation",
    workloads: || SCENARIOS.into(),
    repeats: 1,
    tables,
    chart: Some(draw),
    ..USUAL
};

const SCENARIOS: [Workload; 12] = [
    Workload::new("survivors", "workloads survivors {} 256 256 10", 512),
    Workload::new("phases", "workloads phases {} 6 100 20", 256),
    Workload::new("idle-owner", "workloads idle-owner {} 512 512", 400),
    Workload::new("take-turns", "workloads take-turns {} 16 1000 1000", 100),
    Workload::new("many-threads", "workloads many-threads {} 20 40", 500),
    Workload::new("doubling", "workloads doubling {} 12 100000", 512),
    Workload::new("survivors-tiny", "workloads survivors {} 48 48 2", 128),
    Workload::new("survivors-mixed", "workloads survivors {} 16 40000 30", 256),
    Workload::new("survivors-large", "workloads survivors {} 70000 4000000 100", 256),
    Workload::new("take-turns-large", "workloads take-turns {} 6 70000 1000000", 64),
    Workload::redis("redis-deleted", Traffic::Deletion, 200_000),
    Workload::new("python-evicted", "PYTHONMALLOC=malloc python3 cache.py {}", 150_000),
];

/// The most RSS at the end and at the peak, in MiB, at full scale.
const LIMITS: [(&str, f64, f64); 6] = [
    ("survivors", 115.0, 560.0),
    ("phases", 450.0, 700.0),
    ("idle-owner", 420.0, 480.0),
    ("take-turns", 30.0, 130.0),
    ("many-threads", 50.0, 50.0),
    ("doubling", 530.0, 790.0),
];

fn tables(plan: &Plan, results: &Results) -> String {
    let (rss, peak) = (Comparison::new(results, "rss_mib"), Comparison::new(results, "peak_mib"));
    let names = || results.contenders.iter().map(|contender| contender.name.as_str());
    let mut rss_table = Table::new("Workload", ["Live"].into_iter().chain(names()));
    for workload in &results.workloads {
        let live = names().find_map(|name| results.median(workload, name, "live_mib"));
        rss_table.row(workload, [markdown::number(live, 0)].into_iter().chain(rss.cells(workload, 0)));
    }
    let mut targets = Targets::new();
    if plan.options.scale == 1.0 && names().any(|name| name == "dfwmalloc") {
        for (workload, rss_limit, peak_limit) in
            LIMITS.into_iter().filter(|l| plan.options.wants_workload(l.0))
        {
            let ours = |metric| results.median(workload, "dfwmalloc", metric);
            targets.add(&format!("{workload}: RSS at the end"), ours("rss_mib"), rss_limit, 1);
            targets.add(&format!("{workload}: peak RSS"), ours("peak_mib"), peak_limit, 1);
        }
    }
    rss_table.captioned("RSS at the end, in MiB")
        + &peak.figures_table(0).captioned("Peak RSS, in MiB")
        + &targets.markdown()
}

fn draw(_: &Plan, results: &Results) -> String {
    let (rss, peak) = (Comparison::new(results, "rss_mib"), Comparison::new(results, "peak_mib"));
    let panels = [("RSS at the end, MiB", &rss), ("Peak RSS, MiB", &peak)];
    chart::draw(panels.map(|(title, comparison)| Panel { title: title.into(), comparison }), Scale::Absolute)
}
