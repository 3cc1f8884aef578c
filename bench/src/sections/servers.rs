//! What real servers hold during a burst of requests, and five seconds after it.

use super::{Section, USUAL, memory};
use crate::comparison::Comparison;
use crate::markdown::Targets;
use crate::plan::Plan;
use crate::results::Results;
use crate::servers::{Protocol, Traffic};
use crate::workload::{Driver, Workload};

pub const SECTION: Section = Section {
    name: "servers",
    title: "Real servers",
    contenders: &["glibc", "jemalloc", "dfwmalloc"],
    workloads: || SERVERS.into(),
    tables,
    ..USUAL
};

const SERVERS: [Workload; 4] = [
    server("pandas", "PYTHONHASHSEED=0 python3 shop/analytics.py", Protocol::Http, 1, 3),
    server("node", "node shop/export.js", Protocol::Http, 32, 96),
    server("ruby", "ruby shop/pages.rb", Protocol::Http, 16, 48),
    server("postgres", "postgres --work-mem=64MB --fsync=off", Protocol::Postgres, 8, 16),
];

const fn server(
    name: &'static str,
    command: &'static str,
    protocol: Protocol,
    clients: u64,
    requests: u64,
) -> Workload {
    Workload::new(name, command, requests).driven_by(Driver::Server(Traffic { protocol, clients }))
}

/// Each figure's metric, caption, short name, and limit as a multiple of the best peer's.
const FIGURES: [(&str, &str, &str, f64); 3] = [
    ("peak_held_mib", "Held at the peak", "peak", 1.15),
    ("held_mib", "Held five seconds after the burst", "held afterwards", 1.0),
    ("machine_mib", "Cost to the machine five seconds after the burst", "cost afterwards", 1.0),
];

fn tables(_: &Plan, results: &Results) -> String {
    let (mut text, mut targets) = (String::new(), Targets::new());
    for (metric, caption, name, limit) in FIGURES {
        let figures = Comparison::new(results, metric);
        text += &figures.ratios_table(0, 2).captioned(&format!("{caption}, in MiB"));
        for subject in figures.subjects().filter(|&subject| subject == "dfwmalloc") {
            for server in &results.workloads {
                let figure = format!("{server}: {name} ÷ {}", figures.baseline_name());
                targets.add_ratio(&figure, figures.ratio(server, subject), limit, 2);
            }
        }
    }
    text += &Comparison::of_medians(results, "burst_s").figures_table(2).captioned("The burst, in seconds");
    text + &targets.markdown() + &memory::drift_warning(results)
}
