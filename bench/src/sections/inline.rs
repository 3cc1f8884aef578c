//! Cycles for a `malloc` and a `free`, as calls and with `dfwmalloc_inline.h`.

use super::{Section, USUAL};
use crate::comparison::Comparison;
use crate::markdown::{self, Table, Targets};
use crate::plan::Plan;
use crate::results::Results;
use crate::workload::Workload;

pub const SECTION: Section =
    Section { name: "inline", title: "Inline allocation", workloads: || WORKLOADS.into(), tables, ..USUAL };

const WORKLOADS: [Workload; 3] = [
    Workload::new("pairs-1", "workloads pairs {} 1 64", 100),
    Workload::new("pairs-20", "workloads pairs {} 20 64", 100),
    Workload::new("pairs-10000", "workloads pairs {} 10000 64", 100),
];

/// What the original DFWMalloc's manual reports.
const CYCLES_TO_BEAT: f64 = 30.0;

fn tables(_: &Plan, results: &Results) -> String {
    let (called, inline) =
        (Comparison::of_medians(results, "called_cycles"), Comparison::of_medians(results, "inline_cycles"));
    let mut text = called.figures_table(1).captioned("Cycles for a `malloc` and a `free`");
    let mut targets = Targets::new();
    for subject in results.contenders.iter().filter(|c| !c.is_peer).map(|c| c.name.as_str()) {
        let mut table = Table::new("Workload", ["Cycles", "÷ calls"]);
        for workload in &results.workloads {
            let cycles = results.median(workload, subject, inline.metric);
            let ratio = cycles.zip(results.median(workload, subject, called.metric)).map(|(a, b)| a / b);
            let summary = markdown::summary(inline.summary(workload, subject), 1);
            table.row(workload, [summary, markdown::number(ratio, 2)]);
            targets.add(&format!("{subject}: inline cycles in {workload}"), cycles, CYCLES_TO_BEAT, 1);
        }
        text += &table.captioned(&format!("`malloc_precalc` and `free_precalc` on {subject}"));
    }
    text + &targets.markdown()
}
