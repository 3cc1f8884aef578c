//! The runs of one section.

use crate::contender::Contender;
use crate::process::Figures;
use crate::progress::say;
use crate::statistics::{Centre, Summary};
use anyhow::{Context, Result};
use std::collections::{BTreeMap, BTreeSet};

/// The only metric of a run that failed.
const FAILED: &str = "failed";

/// A metric's value in each round. A round is one run of a workload on every contender.
pub type Rounds = BTreeMap<u32, f64>;

#[derive(Default)]
pub struct Results {
    pub contenders: Vec<Contender>,
    /// In the order of their first run.
    pub workloads: Vec<String>,
    /// What was left out or failed, and why.
    pub notes: Vec<String>,
    /// By workload, contender and round.
    runs: BTreeMap<(String, String, u32), Figures>,
}

impl Results {
    pub fn record(&mut self, workload: &str, contender: &str, round: u32, figures: Result<Figures>) {
        if !self.workloads.iter().any(|known| known == workload) {
            self.workloads.push(workload.into());
        }
        let figures = figures.unwrap_or_else(|error| {
            self.note(format!("{workload} failed on {contender}: {error:#}"));
            [(FAILED.into(), 1.0)].into()
        });
        self.runs.insert((workload.into(), contender.into(), round), figures);
    }

    pub fn note(&mut self, note: String) {
        let note = note.replace(char::is_control, " ");
        if !self.notes.contains(&note) {
            say(&note);
            self.notes.push(note);
        }
    }

    pub fn failed_runs(&self) -> usize {
        self.all_values(FAILED).count()
    }

    fn runs_of(&self, workload: &str, contender: &str) -> impl Iterator<Item = (u32, &Figures)> + use<'_> {
        let key = |round| (workload.to_owned(), contender.to_owned(), round);
        self.runs.range(key(0)..=key(u32::MAX)).map(|((_, _, round), figures)| (*round, figures))
    }

    /// One failed run voids the others: a figure would hide the failure.
    pub fn rounds(&self, workload: &str, contender: &str, metric: &str) -> Rounds {
        let runs = || self.runs_of(workload, contender);
        if runs().any(|(_, figures)| figures.contains_key(FAILED)) {
            return Rounds::new();
        }
        runs().filter_map(|(round, figures)| Some((round, *figures.get(metric)?))).collect()
    }

    pub fn summary(&self, workload: &str, contender: &str, metric: &str) -> Option<Summary> {
        Summary::of(self.rounds(workload, contender, metric).into_values().collect(), Centre::Median)
    }

    pub fn median(&self, workload: &str, contender: &str, metric: &str) -> Option<f64> {
        self.summary(workload, contender, metric).map(|summary| summary.centre)
    }

    pub fn all_values(&self, metric: &str) -> impl Iterator<Item = f64> {
        self.runs.values().filter_map(move |figures| figures.get(metric).copied())
    }

    /// How many runs stand behind the cells of a table.
    pub fn run_counts(&self) -> BTreeSet<usize> {
        let row = |workload| self.contenders.iter().map(move |c| self.runs_of(workload, &c.name).count());
        self.workloads.iter().map(String::as_str).flat_map(row).filter(|&runs| runs > 0).collect()
    }

    pub fn next_round(&self, workload: &str) -> u32 {
        self.runs.keys().filter(|key| key.0 == workload).map(|key| key.2 + 1).max().unwrap_or(0)
    }

    /// Every figure of every run, one a row.
    pub fn csv(&self, section: &str) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(["section", "workload", "contender", "repeat", "metric", "value"])?;
        for ((workload, contender, round), figures) in &self.runs {
            for (metric, value) in figures {
                let (repeat, value) = ((round + 1).to_string(), value.to_string());
                writer.write_record([section, workload, contender, &repeat, metric, &value])?;
            }
        }
        Ok(writer.into_inner()?)
    }

    /// Takes in the runs that `csv` wrote, without listing their workloads.
    pub fn load(&mut self, csv: &[u8]) -> Result<()> {
        for row in csv::Reader::from_reader(csv).deserialize() {
            let (_, workload, contender, repeat, metric, value): (String, String, String, u32, String, f64) =
                row?;
            if metric == FAILED {
                self.note(format!("{workload} failed on {contender} in an earlier run"));
            }
            let round = repeat.checked_sub(1).context("repeats count from 1")?;
            self.runs.entry((workload, contender, round)).or_default().insert(metric, value);
        }
        Ok(())
    }
}

#[cfg(test)]
impl Results {
    /// One run of `wall_s` for each contender and workload.
    pub fn example(contenders: &[&str], rows: &[(&str, &[f64])]) -> Self {
        let mut results = Self { contenders: Contender::parse_all(contenders).unwrap(), ..Self::default() };
        for (workload, values) in rows {
            for (contender, &value) in contenders.iter().zip(*values) {
                results.record(workload, contender, 0, Ok([("wall_s".into(), value)].into()));
            }
        }
        results
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_run_voids_its_cell() {
        let mut results = Results::example(&["glibc"], &[("a", &[1.5])]);
        assert_eq!(results.median("a", "glibc", "wall_s"), Some(1.5));
        results.record("a", "glibc", 1, Err(anyhow::anyhow!("crash")));
        assert_eq!(results.median("a", "glibc", "wall_s"), None);
        let csv = "section,workload,contender,repeat,metric,value\nspeed,a,glibc,1,wall_s,1.5\nspeed,a,glibc,2,failed,1\n";
        assert_eq!(results.csv("speed").unwrap(), csv.as_bytes());

        let mut pooled = Results::default();
        pooled.load(csv.as_bytes()).unwrap();
        assert_eq!((pooled.median("a", "glibc", "wall_s"), pooled.next_round("a")), (None, 2));
    }
}
