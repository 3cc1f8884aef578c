//! Our other libraries and options beside the default library.

use super::{Section, USUAL, speed};
use crate::catalog;
use crate::comparison::Comparison;
use crate::markdown::Targets;
use crate::plan::{Plan, Start};
use crate::results::Results;
use crate::workload::Workload;

pub const FEATURES: Section = Section {
    name: "features",
    title: "Cost of crypto and call sites",
    contenders: &["dfwmalloc", "crypto", "sites"],
    workloads: || catalog::REAL_PROGRAMS.into(),
    start: Start::Warm,
    tables: feature_tables,
    ..USUAL
};

pub const GEOMETRIES: Section = Section {
    name: "geometries",
    title: "Compact and enterprise libraries",
    contenders: &["dfwmalloc", "compact", "enterprise"],
    workloads: geometry_workloads,
    start: Start::Warm,
    tables: geometry_tables,
    ..USUAL
};

fn feature_tables(plan: &Plan, results: &Results) -> String {
    let time = Comparison::new(results, plan.options.clock.metric());
    let mut targets = Targets::new();
    for (feature, limit) in [("crypto", 1.5), ("sites", 1.08)] {
        if time.baseline_name() == "dfwmalloc" && time.subjects().any(|subject| subject == feature) {
            targets.add_ratio(
                &format!("{feature} ÷ dfwmalloc, mean time"),
                time.mean_ratio(feature),
                limit,
                3,
            );
            targets.add_worst(
                &format!("{feature} ÷ dfwmalloc, worst time"),
                time.worst_ratio(feature),
                limit,
                3,
            );
        }
    }
    speed::time_and_peak(plan, results) + &targets.markdown()
}

fn geometry_tables(plan: &Plan, results: &Results) -> String {
    let mut targets = Targets::new();
    for (preset, what, metric) in
        [("compact", "peak RSS", "peak_mib"), ("enterprise", "time", plan.options.clock.metric())]
    {
        let figures = Comparison::new(results, metric);
        if figures.baseline_name() == "dfwmalloc" && figures.subjects().any(|subject| subject == preset) {
            targets.add_ratio(
                &format!("{preset} ÷ dfwmalloc, mean {what}"),
                figures.mean_ratio(preset),
                0.95,
                3,
            );
        }
    }
    speed::time_and_peak(plan, results) + &targets.markdown()
}

/// Small programs, for which compact is meant, and large heaps, for which enterprise is.
fn geometry_workloads() -> Vec<Workload> {
    let extremes = [
        Workload::new("small-heap", "workloads churn {} 2000 16 4096 4096", 10_000_000),
        Workload::new("many-threads", "workloads many-threads {} 20 40", 500),
        Workload::new("large-heap", "workloads refill {} 64 1024", 768),
    ];
    [extremes.into(), catalog::chosen(&["churn", "server", "t-test1-medium", "python"])].concat()
}
