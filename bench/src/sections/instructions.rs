//! What being ready for a dump costs, in instructions, which no noise disturbs.

use super::{Section, USUAL};
use crate::catalog;
use crate::comparison::Comparison;
use crate::markdown::Targets;
use crate::plan::Plan;
use crate::results::Results;
use crate::workload::{Driver, Workload};

pub const SECTION: Section = Section {
    name: "instructions",
    title: "Cost of the armed library",
    contenders: &["dfwmalloc", "armed"],
    workloads,
    repeats: 1,
    tables,
    ..USUAL
};

/// Callgrind is this much slower than the machine, roughly.
const SHRINK: u64 = 25;

fn workloads() -> Vec<Workload> {
    let names = ["small", "batches-same", "server", "t-test1-medium", "realloc-steps", "lua", "sqlite"];
    let counted =
        |w: Workload| Workload { amount: w.amount.div_ceil(SHRINK), driver: Driver::Callgrind, ..w };
    catalog::chosen(&names).into_iter().map(counted).collect()
}

fn tables(_: &Plan, results: &Results) -> String {
    let count = Comparison::new(results, "million_instructions");
    let mut targets = Targets::new();
    if count.baseline_name() == "dfwmalloc" && count.subjects().any(|subject| subject == "armed") {
        targets.add_worst("armed ÷ dfwmalloc, at worst", count.worst_ratio("armed"), 1.01, 4);
    }
    count.ratios_table(2, 4).captioned("Instructions, in millions") + &targets.markdown()
}
