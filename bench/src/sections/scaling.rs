//! Time and memory at ten times the heap.

use super::{Section, USUAL};
use crate::markdown::{self, Table};
use crate::plan::{Plan, Start};
use crate::results::Results;
use crate::workload::Workload;

pub const SECTION: Section = Section {
    name: "scaling",
    title: "Ten times the heap",
    contenders: &["jemalloc", "dfwmalloc"],
    workloads: || PAIRS.concat(),
    start: Start::Warm,
    tables,
    ..USUAL
};

const PAIRS: [[Workload; 2]; 2] = [
    pair(["refill-small", "refill-small-x10"], "workloads refill {} 64 1024"),
    pair(["refill-large", "refill-large-x10"], "workloads refill {} 4096 262144"),
];

const fn pair(names: [&'static str; 2], command: &'static str) -> [Workload; 2] {
    [Workload::new(names[0], command, 128), Workload::new(names[1], command, 1280)]
}

/// The figure at both sizes, and the factor between them.
pub fn growth(
    results: &Results,
    workloads: [&str; 2],
    contender: &str,
    metric: &str,
    decimals: usize,
) -> [String; 3] {
    let [small, large] = workloads.map(|workload| results.summary(workload, contender, metric));
    let factor = small.zip(large).map(|(small, large)| large.centre / small.centre);
    [markdown::summary(small, decimals), markdown::summary(large, decimals), markdown::number(factor, 1)]
}

pub const GROWTH_HEADINGS: [&str; 6] = ["Seconds", "at 10 ×", "Factor", "Peak MiB", "at 10 ×", "Factor"];

fn tables(plan: &Plan, results: &Results) -> String {
    let mut table = Table::new("Workload", GROWTH_HEADINGS);
    for names in PAIRS.map(|pair| pair.map(|workload| workload.name)) {
        if !names.iter().any(|name| plan.options.wants_workload(name)) {
            continue;
        }
        for contender in &results.contenders {
            let time = growth(results, names, &contender.name, plan.options.clock.metric(), 3);
            let peak = growth(results, names, &contender.name, "peak_mib", 0);
            table.row(&format!("{} on {}", names[0], contender.name), [time, peak].concat());
        }
    }
    table.captioned(&format!("{} and peak RSS; a factor of 10 is linear", plan.options.clock.title()))
}
