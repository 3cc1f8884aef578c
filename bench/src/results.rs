//! The samples of one section, and their statistics.

use crate::contender::Contender;
use crate::process::Figures;
use crate::progress::say;
use anyhow::Result;

struct Sample {
    workload: String,
    contender: String,
    repeat: u32,
    figures: Figures,
}

/// A metric over the repeats of one workload on one contender.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Summary {
    pub median: f64,
    pub least: f64,
    pub most: f64,
    pub runs: usize,
}

impl Summary {
    fn of(mut values: Vec<f64>) -> Option<Self> {
        values.sort_by(f64::total_cmp);
        let (&least, &most, runs) = (values.first()?, values.last()?, values.len());
        Some(Self { median: (values[(runs - 1) / 2] + values[runs / 2]) / 2.0, least, most, runs })
    }

    /// Half the range, as a share of the median.
    pub fn spread(&self) -> Option<f64> {
        (self.runs > 1 && self.median > 0.0).then(|| (self.most - self.least) / 2.0 / self.median)
    }
}

pub fn geometric_mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let logarithms: Vec<f64> = values.into_iter().map(f64::ln).collect();
    (!logarithms.is_empty()).then(|| (logarithms.iter().sum::<f64>() / logarithms.len() as f64).exp())
}

#[derive(Default)]
pub struct Results {
    pub contenders: Vec<Contender>,
    /// In the order of their first run.
    pub workloads: Vec<String>,
    /// What was left out or failed, and why.
    pub notes: Vec<String>,
    samples: Vec<Sample>,
    failures: Vec<(String, String)>,
}

impl Results {
    pub fn record(&mut self, workload: &str, contender: &str, repeat: u32, figures: Result<Figures>) {
        let (workload, contender) = (workload.to_owned(), contender.to_owned());
        if !self.workloads.contains(&workload) {
            self.workloads.push(workload.clone());
        }
        match figures {
            Ok(figures) => self.samples.push(Sample { workload, contender, repeat, figures }),
            Err(error) => {
                self.note(format!("{workload} failed on {contender}: {error:#}"));
                self.failures.push((workload, contender));
            }
        }
    }

    pub fn note(&mut self, note: String) {
        let note = note.replace(char::is_control, " ");
        if !self.notes.contains(&note) {
            say(&note);
            self.notes.push(note);
        }
    }

    pub fn failed_runs(&self) -> usize {
        self.failures.len()
    }

    /// One failed run voids the others: a figure would hide the failure.
    pub fn summary(&self, workload: &str, contender: &str, metric: &str) -> Option<Summary> {
        if self.failures.iter().any(|failure| failure.0 == workload && failure.1 == contender) {
            return None;
        }
        let runs =
            self.samples.iter().filter(|sample| sample.workload == workload && sample.contender == contender);
        Summary::of(runs.filter_map(|sample| sample.figures.get(metric).copied()).collect())
    }

    pub fn median(&self, workload: &str, contender: &str, metric: &str) -> Option<f64> {
        self.summary(workload, contender, metric).map(|summary| summary.median)
    }

    pub fn all_values(&self, metric: &str) -> impl Iterator<Item = f64> {
        self.samples.iter().filter_map(move |sample| sample.figures.get(metric).copied())
    }

    /// Every figure of every run, one a row.
    pub fn csv(&self, section: &str) -> Result<Vec<u8>> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        writer.write_record(["section", "workload", "contender", "repeat", "metric", "value"])?;
        for Sample { workload, contender, repeat, figures } in &self.samples {
            for (metric, value) in figures {
                let (repeat, value) = ((repeat + 1).to_string(), value.to_string());
                writer.write_record([section, workload, contender, &repeat, metric, &value])?;
            }
        }
        Ok(writer.into_inner()?)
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
    fn median_and_spread() {
        let odd = Summary::of(vec![3.0, 1.0, 2.0]).unwrap();
        assert_eq!((odd.median, odd.spread()), (2.0, Some(0.5)));
        assert_eq!(Summary::of(vec![4.0, 1.0, 2.0, 9.0]).unwrap().median, 3.0);
        assert_eq!(Summary::of(vec![4.0]).unwrap().spread(), None);
        assert_eq!(Summary::of(vec![]), None);
    }

    #[test]
    fn a_failed_run_voids_its_cell() {
        let mut results = Results::example(&["glibc"], &[("a", &[1.5])]);
        assert_eq!(results.median("a", "glibc", "wall_s"), Some(1.5));
        results.record("a", "glibc", 1, Err(anyhow::anyhow!("crash")));
        assert_eq!(results.median("a", "glibc", "wall_s"), None);
        let csv = "section,workload,contender,repeat,metric,value\nspeed,a,glibc,1,wall_s,1.5\n";
        assert_eq!(results.csv("speed").unwrap(), csv.as_bytes());
    }
}
