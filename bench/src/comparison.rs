//! One metric across contenders: ratios to a baseline, and geometric means.

use crate::contender::Contender;
use crate::markdown::{self, Table};
use crate::results::{Results, Summary, geometric_mean};

pub struct Comparison<'a> {
    pub results: &'a Results,
    pub metric: &'static str,
    /// Ratios are to whichever of these is lowest.
    baselines: Vec<&'a str>,
}

impl<'a> Comparison<'a> {
    /// Compares with the best peer, or with the first contender if no peer takes part.
    pub fn new(results: &'a Results, metric: &'static str) -> Self {
        let name = |contender: &'a Contender| contender.name.as_str();
        let mut baselines: Vec<_> = results.contenders.iter().filter(|c| c.is_peer).map(name).collect();
        if baselines.is_empty() {
            baselines.extend(results.contenders.first().map(name));
        }
        Self { results, metric, baselines }
    }

    /// Compares with this one contender instead, if it takes part.
    pub fn against(mut self, baseline: &'a str) -> Self {
        if self.results.contenders.iter().any(|contender| contender.name == baseline) {
            self.baselines = vec![baseline];
        }
        self
    }

    pub fn baseline_name(&self) -> &str {
        if let [only] = self.baselines[..] { only } else { "best peer" }
    }

    /// The contenders that are being judged.
    pub fn subjects(&self) -> impl Iterator<Item = &'a str> {
        let ours = self.results.contenders.iter().filter(|contender| !contender.is_peer);
        ours.map(|contender| contender.name.as_str()).filter(|name| !self.baselines.contains(name))
    }

    pub fn summary(&self, workload: &str, contender: &str) -> Option<Summary> {
        self.results.summary(workload, contender, self.metric)
    }

    fn median(&self, workload: &str, contender: &str) -> Option<f64> {
        self.results.median(workload, contender, self.metric)
    }

    pub fn baseline(&self, workload: &str) -> Option<f64> {
        self.baselines.iter().filter_map(|name| self.median(workload, name)).reduce(f64::min)
    }

    pub fn ratio(&self, workload: &str, contender: &str) -> Option<f64> {
        Some(self.median(workload, contender)? / self.baseline(workload)?)
    }

    /// Over all workloads; none if one of them failed.
    fn mean(&self, contender: &str) -> Option<f64> {
        let medians = self.results.workloads.iter().map(|workload| self.median(workload, contender));
        geometric_mean(medians.collect::<Option<Vec<_>>>()?)
    }

    /// The ratio to the single baseline that has the lowest geometric mean.
    pub fn mean_ratio(&self, contender: &str) -> Option<f64> {
        Some(
            self.mean(contender)?
                / self.baselines.iter().filter_map(|name| self.mean(name)).reduce(f64::min)?,
        )
    }

    /// The workload with the highest ratio; none if a workload failed.
    pub fn worst_ratio(&self, contender: &str) -> Option<(&'a str, f64)> {
        let workloads = self.results.workloads.iter();
        let ratios = workloads.map(|workload| Some((workload.as_str(), self.ratio(workload, contender)?)));
        ratios.collect::<Option<Vec<_>>>()?.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))
    }

    fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.results.contenders.iter().map(|contender| contender.name.as_str())
    }

    /// Each contender's figure, the lowest in bold.
    pub fn cells(&self, workload: &str, decimals: usize) -> Vec<String> {
        let lowest = self.names().filter_map(|name| self.median(workload, name)).reduce(f64::min);
        let cell = |name| {
            let text = markdown::summary(self.summary(workload, name), decimals);
            if lowest.is_some() && self.median(workload, name) == lowest {
                format!("**{text}**")
            } else {
                text
            }
        };
        self.names().map(cell).collect()
    }

    /// A row for each workload and a column for each contender.
    pub fn figures_table(&self, decimals: usize) -> Table {
        let mut table = Table::new("Workload", self.names());
        for workload in &self.results.workloads {
            table.row(workload, self.cells(workload, decimals));
        }
        table
    }

    /// The figures with each subject's ratios, and the geometric means.
    pub fn ratios_table(&self, decimals: usize, ratio_decimals: usize) -> Table {
        let ratio = |value| markdown::number(value, ratio_decimals);
        let baseline = self.baseline_name();
        let ratio_headings = self.subjects().map(|subject| format!("{subject} ÷ {baseline}"));
        let mut table = Table::new("Workload", self.names().map(String::from).chain(ratio_headings));
        for workload in &self.results.workloads {
            let ratios = self.subjects().map(|subject| ratio(self.ratio(workload, subject)));
            table.row(workload, self.cells(workload, decimals).into_iter().chain(ratios));
        }
        table.row("*Geometric mean*", self.names().map(|name| markdown::number(self.mean(name), decimals)));
        let baseline = baseline.replace("best peer", "best single peer's");
        table.row(&format!("*Mean ÷ {baseline}*"), self.names().map(|name| ratio(self.mean_ratio(name))));
        table
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workloads_meet_their_own_best_peer_and_the_mean_one_peer() {
        let rows: [(&str, &[f64]); 2] = [("a", &[1.0, 2.0, 2.0]), ("b", &[16.0, 2.0, 0.5])];
        let results = Results::example(&["glibc", "jemalloc", "dfwmalloc"], &rows);
        let comparison = Comparison::new(&results, "wall_s");
        assert_eq!(comparison.worst_ratio("dfwmalloc"), Some(("a", 2.0)));
        let expected = "\
| Workload | glibc | jemalloc | dfwmalloc | dfwmalloc ÷ best peer |
|---|--:|--:|--:|--:|
| a | **1.0** | 2.0 | 2.0 | 2.00 |
| b | 16.0 | 2.0 | **0.5** | 0.25 |
| *Geometric mean* | 4.0 | 2.0 | 1.0 | |
| *Mean ÷ best single peer's* | 2.00 | 1.00 | 0.50 | |";
        let table = comparison.ratios_table(1, 2).to_string();
        assert_eq!(markdown::without_padding(&table), markdown::without_padding(expected));
    }

    #[test]
    fn without_peers_the_first_contender_is_the_baseline() {
        let results = Results::example(&["dfwmalloc", "crypto"], &[("a", &[2.0, 3.0]), ("b", &[2.0])]);
        let comparison = Comparison::new(&results, "wall_s");
        assert_eq!(comparison.subjects().collect::<Vec<_>>(), ["crypto"]);
        assert_eq!(comparison.ratio("a", "crypto"), Some(1.5));
        assert_eq!(comparison.mean_ratio("crypto"), None, "a mean must not skip a missing workload");
    }
}
