//! What huge pages cost on a machine that has been idle.

use super::{Section, USUAL, latency};
use crate::catalog;
use crate::markdown::{self, Table, Targets};
use crate::plan::{Plan, Start};
use crate::results::Results;

pub const SECTION: Section = Section {
    name: "cold",
    title: "After a pause",
    contenders: &["mimalloc3", "tcmalloc", "dfwmalloc", "small-pages=dfwmalloc:DFWMALLOC_HUGE_PAGES=0"],
    workloads: || [catalog::chosen(&["large-churn", "python"]), vec![latency::GIVING_BACK]].concat(),
    start: Start::Cold,
    tables,
    ..USUAL
};

fn tables(plan: &Plan, results: &Results) -> String {
    let names = || results.contenders.iter().map(|contender| contender.name.as_str());
    let mut table = Table::new("Workload", names());
    for workload in &results.workloads {
        let (metric, unit) = match workload == latency::GIVING_BACK.name {
            true => ("malloc_ms", "slowest `malloc` in ms"),
            false => (plan.options.clock.metric(), "seconds"),
        };
        let cells = names().map(|name| markdown::summary(results.summary(workload, name, metric), 2));
        table.row(&format!("{workload}, {unit}"), cells);
    }
    let mut targets = Targets::new();
    if let Some(slowest) = results.median(latency::GIVING_BACK.name, "dfwmalloc", "malloc_ms") {
        targets.add("dfwmalloc: slowest `malloc`, ms", Some(slowest), latency::MOST_MALLOC_MS, 2);
    }
    table.captioned("Each run after an idle pause") + &targets.markdown()
}
