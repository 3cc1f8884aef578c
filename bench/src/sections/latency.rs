//! The slowest single `malloc` and `free`.

use super::{Section, USUAL};
use crate::comparison::Comparison;
use crate::markdown::Targets;
use crate::plan::{Plan, Start};
use crate::results::Results;
use crate::workload::Workload;

pub const SECTION: Section = Section {
    name: "latency",
    title: "Slowest calls",
    workloads: || [&SMALL_BLOCKS[..], &[LARGE_BLOCKS]].concat(),
    start: Start::Warm,
    tables,
    ..USUAL
};

const SMALL_BLOCKS: [Workload; 2] =
    [Workload::new("steady-small", "workloads steady {} 200000 16 1024", 300_000), GIVING_BACK];
pub const GIVING_BACK: Workload = Workload::new("giving-back", "workloads giving-back {} 256 10", 512);
const LARGE_BLOCKS: Workload = Workload::new("steady-large", "workloads steady {} 32 100000 8000000", 150);

pub const MOST_MALLOC_MS: f64 = 5.0;
const MOST_FREE_MS: f64 = 10.0;

fn tables(plan: &Plan, results: &Results) -> String {
    let (mut text, mut targets) = (String::new(), Targets::new());
    for (call, metric, limit) in [("malloc", "malloc_ms", MOST_MALLOC_MS), ("free", "free_ms", MOST_FREE_MS)]
    {
        let slowest = Comparison::of_medians(results, metric);
        text += &slowest.figures_table(2).captioned(&format!("Slowest `{call}`, in milliseconds"));
        for subject in results.contenders.iter().filter(|c| !c.is_peer).map(|c| &c.name) {
            for Workload { name, .. } in SMALL_BLOCKS.iter().filter(|w| plan.options.wants_workload(w.name)) {
                targets.add(
                    &format!("{subject}: `{call}` in {name}"),
                    results.median(name, subject, metric),
                    limit,
                    2,
                );
            }
        }
    }
    text + &targets.markdown()
}
