//! Time and peak RSS of every workload, beside the peers.

use super::{Section, USUAL};
use crate::catalog;
use crate::chart::{self, Panel, Scale};
use crate::comparison::Comparison;
use crate::markdown::Targets;
use crate::plan::{Plan, Start};
use crate::results::Results;

pub const SECTION: Section = Section {
    name: "speed",
    title: "Speed",
    workloads: catalog::all,
    repeats: 5,
    start: Start::Warm,
    tables,
    chart: Some(draw),
    ..USUAL
};

fn comparisons<'a>(plan: &Plan, results: &'a Results) -> (Comparison<'a>, Comparison<'a>) {
    (
        Comparison::new(results, plan.options.clock.metric()),
        Comparison::new(results, "peak_mib").against("jemalloc"),
    )
}

/// The tables of time and of peak RSS, with ratios.
pub fn time_and_peak(plan: &Plan, results: &Results) -> String {
    let (time, peak) = comparisons(plan, results);
    time.ratios_table(3, 2).captioned(&format!("{}, in seconds", plan.options.clock.title()))
        + &time.means_table(3).captioned("Mean time, as a ratio to each other contender's")
        + &time.groups_table(3).captioned("Times that fall into two groups, in seconds")
        + &peak.ratios_table(1, 2).captioned("Peak RSS, in MiB")
        + &peak.means_table(2).captioned("Mean peak RSS, as a ratio to each other contender's")
}

/// The label for the last release's library, beside which the mean time may rise only so much.
const RELEASED: (&str, f64) = ("released", 1.03);

fn tables(plan: &Plan, results: &Results) -> String {
    let (time, peak) = comparisons(plan, results);
    let mut targets = Targets::new();
    let (released, limit) = RELEASED;
    let subjects = || time.subjects().filter(|&subject| subject != released);
    for subject in subjects().filter(|_| results.contenders.iter().any(|other| other.name == released)) {
        let ratio = time.mean_ratio_to(subject, released);
        targets.add_ratio(&format!("{subject}: mean time ÷ the released library's"), ratio, limit, 3);
    }
    for subject in subjects().filter(|_| time.baseline_name() == "best peer") {
        targets.add_ratio(
            &format!("{subject}: mean time ÷ best single peer's"),
            time.mean_ratio(subject),
            0.9,
            3,
        );
        targets.add_worst(
            &format!("{subject}: worst time ÷ its best peer's"),
            time.worst_ratio(subject),
            1.15,
            3,
        );
        if peak.baseline_name() == "jemalloc" {
            targets.add_ratio(
                &format!("{subject}: mean peak RSS ÷ jemalloc's"),
                peak.mean_ratio(subject),
                1.0,
                3,
            );
        }
    }
    time_and_peak(plan, results) + &targets.markdown()
}

fn draw(plan: &Plan, results: &Results) -> String {
    let (time, peak) = comparisons(plan, results);
    let panels = [(plan.options.clock.title(), &time), ("Peak RSS", &peak)].map(|(title, comparison)| {
        Panel { title: format!("{title} ÷ {}", comparison.baseline_name()), comparison }
    });
    chart::draw(panels, Scale::Ratio)
}
