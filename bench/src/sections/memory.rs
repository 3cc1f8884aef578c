//! What a program still costs after it has freed most of its memory.

use super::{Section, USUAL};
use crate::chart::{self, Panel, Scale};
use crate::comparison::Comparison;
use crate::markdown::{self, Table, Targets};
use crate::plan::Plan;
use crate::redis::Traffic;
use crate::results::Results;
use crate::workload::{Driver, Workload};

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
    scenario("survivors", "workloads survivors {} 256 256 10", 512),
    scenario("phases", "workloads phases {} 6 100 20", 256),
    scenario("idle-owner", "workloads idle-owner {} 512 512", 400),
    scenario("take-turns", "workloads take-turns {} 16 1000 1000", 100),
    scenario("many-threads", "workloads many-threads {} 20 40", 500),
    scenario("doubling", "workloads doubling {} 12 100000", 512),
    scenario("survivors-tiny", "workloads survivors {} 48 48 2", 128),
    scenario("survivors-mixed", "workloads survivors {} 16 40000 30", 256),
    scenario("survivors-large", "workloads survivors {} 70000 4000000 100", 256),
    scenario("take-turns-large", "workloads take-turns {} 6 70000 1000000", 64),
    Workload::redis("redis-deleted", Traffic::Deletion, 200_000),
    scenario("python-evicted", "PYTHONMALLOC=malloc python3 cache.py {}", 150_000),
];

const fn scenario(name: &'static str, command: &'static str, amount: u64) -> Workload {
    Workload::new(name, command, amount).driven_by(Driver::Weighed)
}

/// Beyond this, something else was changing the machine's free memory.
const MOST_DRIFT_MIB: f64 = 2.0;

/// A paragraph that says so if the machine was too busy to weigh on.
pub fn drift_warning(results: &Results) -> String {
    match results.all_values("drift_mib").reduce(f64::max) {
        Some(drift) if drift > MOST_DRIFT_MIB => format!(
            "Warning: free memory moved by up to {drift:.0} MiB between readings, so the machine was not idle \
             and its figures are unreliable.\n\n"
        ),
        _ => String::new(),
    }
}

/// The most memory at the end and at the peak, in MiB, at full scale.
const LIMITS: [(&str, f64, f64); 6] = [
    ("survivors", 115.0, 560.0),
    ("phases", 450.0, 700.0),
    ("idle-owner", 420.0, 480.0),
    ("take-turns", 30.0, 130.0),
    ("many-threads", 50.0, 50.0),
    ("doubling", 530.0, 790.0),
];

fn tables(plan: &Plan, results: &Results) -> String {
    let figures = |metric| Comparison::of_medians(results, metric);
    let names = || results.contenders.iter().map(|contender| contender.name.as_str());
    let mut cost_table = Table::new("Workload", ["Live"].into_iter().chain(names()));
    for workload in &results.workloads {
        let live = names().find_map(|name| results.median(workload, name, "live_mib"));
        let costs = figures("machine_mib").cells(workload, 0);
        cost_table.row(workload, [markdown::number(live, 0)].into_iter().chain(costs));
    }
    let mut targets = Targets::new();
    if plan.options.scale == 1.0 && names().any(|name| name == "dfwmalloc") {
        for (workload, end_limit, peak_limit) in
            LIMITS.into_iter().filter(|l| plan.options.wants_workload(l.0))
        {
            let ours = |metric| results.median(workload, "dfwmalloc", metric);
            targets.add(&format!("{workload}: cost at the end"), ours("machine_mib"), end_limit, 1);
            targets.add(&format!("{workload}: peak RSS"), ours("peak_mib"), peak_limit, 1);
        }
    }
    cost_table.captioned("Cost to the machine at the end, in MiB")
        + &figures("rss_mib").figures_table(0).captioned("RSS at the end, in MiB")
        + &figures("page_tables_mib").figures_table(1).captioned("Page tables at the end, in MiB")
        + &figures("peak_mib").figures_table(0).captioned("Peak RSS, in MiB")
        + &targets.markdown()
        + &drift_warning(results)
}

fn draw(_: &Plan, results: &Results) -> String {
    let (cost, peak) =
        (Comparison::of_medians(results, "machine_mib"), Comparison::of_medians(results, "peak_mib"));
    let panels = [("Cost to the machine at the end, MiB", &cost), ("Peak RSS, MiB", &peak)];
    chart::draw(panels.map(|(title, comparison)| Panel { title: title.into(), comparison }), Scale::Absolute)
}
