//! Ordinary programs on which an allocator can be far worse than glibc's, each with a limit.

mod cases;

use super::{Section, USUAL};
use crate::markdown::{self, Table};
use crate::plan::Plan;
use crate::results::Results;
use crate::workload::Workload;
use cases::KINDS;

pub const SECTION: Section = Section {
    name: "cliffs",
    title: "Cliffs",
    contenders: &["glibc", "dfwmalloc"],
    workloads: || KINDS.iter().flat_map(|kind| kind.cases).map(|case| case.workload).collect(),
    tables,
    ..USUAL
};

const METRIC: &str = "figure";

struct Kind {
    title: &'static str,
    cases: &'static [Case],
}

struct Case {
    workload: Workload,
    limit: Limit,
}

/// `factor` × glibc's figure + `margin`.
#[derive(Clone, Copy)]
struct Limit {
    unit: &'static str,
    factor: f64,
    margin: f64,
}

impl Limit {
    fn beside(self, glibc: Option<f64>) -> Option<f64> {
        Some(self.margin + if self.factor == 0.0 { 0.0 } else { self.factor * glibc? })
    }

    fn decimals(self) -> usize {
        usize::from(matches!(self.unit, "MiB" | "ms"))
    }
}

fn tables(_: &Plan, results: &Results) -> String {
    let names = || results.contenders.iter().map(|contender| contender.name.as_str());
    let mut text = String::new();
    let mut misses: Vec<(&str, Vec<&str>)> =
        names().filter(|&name| name != "glibc").map(|name| (name, Vec::new())).collect();
    let mut judged = 0;
    for kind in &KINDS {
        let mut table = Table::new("Case", ["Unit", "Limit"].into_iter().chain(names()));
        for Case { workload: Workload { name: case, .. }, limit } in kind.cases {
            if !results.workloads.iter().any(|workload| workload == case) {
                continue;
            }
            let most = limit.beside(results.median(case, "glibc", METRIC));
            judged += usize::from(most.is_some());
            let mut cells = vec![limit.unit.to_owned(), markdown::number(most, limit.decimals())];
            for name in names() {
                let figure = results.median(case, name, METRIC);
                let mut cell = markdown::number(figure, limit.decimals());
                let is_miss = most.is_some_and(|most| figure.is_none_or(|figure| figure > most));
                if let Some((_, missed)) = misses.iter_mut().find(|(other, _)| is_miss && *other == name) {
                    missed.push(case);
                    cell = format!("**{cell}, missed**");
                }
                cells.push(cell);
            }
            table.row(case, cells);
        }
        text += &table.captioned(kind.title);
    }
    for (name, missed) in misses {
        let list =
            if missed.is_empty() { String::new() } else { format!(" It misses {}.", missed.join(", ")) };
        text += &format!("{name} meets {} of {judged} limits.{list}\n\n", judged - missed.len());
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_relative_limit_needs_glibc() {
        let limit = |factor| Limit { unit: "MiB", factor, margin: 8.0 };
        assert_eq!(limit(1.25).beside(Some(100.0)), Some(133.0));
        assert_eq!(limit(1.25).beside(None), None);
        assert_eq!(limit(0.0).beside(None), Some(8.0));
    }
}
