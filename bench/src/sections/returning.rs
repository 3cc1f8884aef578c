//! Whether memory that leaves RSS reaches the machine.

use super::{Section, USUAL, memory};
use crate::markdown::{self, Table};
use crate::plan::Plan;
use crate::results::Results;
use crate::workload::{Driver, Workload};

pub const SECTION: Section = Section {
    name: "returning",
    title: "Memory that reaches the machine",
    contenders: &["dfwmalloc"],
    workloads: || CASES.into(),
    repeats: 1,
    tables,
    ..USUAL
};

const CASES: [Workload; 18] = [
    case("trim-16", "workloads free-trim {} 16", 192),
    case("trim-400", "workloads free-trim {} 400", 512),
    case("trim-6k", "workloads free-trim {} 6000", 512),
    case("trim-50k", "workloads free-trim {} 50000", 512),
    case("trim-300k", "workloads free-trim {} 300000", 512),
    case("trim-3m", "workloads free-trim {} 3000000", 512),
    case("trim-40m", "workloads free-trim {} 40000000", 512),
    case("trim-shrunk", "workloads shrink-trim {} 35000000", 512),
    case("trim-forked", "workloads fork-free-trim {} 1000", 512),
    case("pass-16", "workloads free-wait {} 16", 192),
    case("pass-400", "workloads free-wait {} 400", 512),
    case("pass-6k", "workloads free-wait {} 6000", 512),
    case("pass-50k", "workloads free-wait {} 50000", 512),
    case("pass-300k", "workloads free-wait {} 300000", 512),
    case("pass-3m", "workloads free-wait {} 3000000", 512),
    case("pass-40m", "workloads free-wait {} 40000000", 512),
    case("pass-shrunk", "workloads shrink-wait {} 35000000", 512),
    case("pass-forked", "workloads fork-free-wait {} 1000", 512),
];

const fn case(name: &'static str, command: &'static str, mib: u64) -> Workload {
    Workload::new(name, command, mib).driven_by(Driver::Watched)
}

const LEAST_SHARE: f64 = 0.9;

/// A smaller fall is lost in the noise of the machine's free memory.
const LEAST_FALL_MIB: f64 = 16.0;

/// The share of its fall in RSS that the machine gained, and whether that is enough.
fn verdict(fell: Option<f64>, gained: Option<f64>) -> [String; 2] {
    let share = gained.zip(fell.filter(|&fell| fell >= LEAST_FALL_MIB)).map(|(gained, fell)| gained / fell);
    [markdown::number(share, 2), markdown::verdict(share.map(|share| share >= LEAST_SHARE)).into()]
}

fn tables(_: &Plan, results: &Results) -> String {
    let mut text = String::new();
    for name in results.contenders.iter().map(|contender| &contender.name) {
        let target = format!("At least {LEAST_SHARE}");
        let mut table = Table::new("Case", ["RSS fell by", "The machine gained", "Share", &target]);
        for case in &results.workloads {
            let [fell, gained] =
                ["rss_fell_mib", "gained_mib"].map(|metric| results.median(case, name, metric));
            table.row(
                case,
                [[fell, gained].map(|mib| markdown::number(mib, 0)), verdict(fell, gained)].concat(),
            );
        }
        text += &table.captioned(&format!("On {name}, in MiB"));
    }
    text + &memory::drift_warning(results)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeping_everything_is_not_a_success() {
        assert_eq!(verdict(Some(100.0), Some(90.0)), ["0.90", "yes"]);
        assert_eq!(verdict(Some(873.0), Some(18.0)), ["0.02", "**no**"]);
        assert_eq!(verdict(Some(0.1), Some(1.0)), ["n/a", "n/a"]);
    }
}
