//! One metric across contenders: ratios to a baseline, and geometric means.

use crate::contender::Contender;
use crate::markdown::{self, Table};
use crate::results::{Results, Rounds};
use crate::statistics::{self, Centre, Ratio, Summary, geometric_mean};

pub struct Comparison<'a> {
    pub results: &'a Results,
    pub metric: &'static str,
    /// Ratios are to whichever of these is lowest.
    baselines: Vec<&'a str>,
    centre: Centre,
}

impl<'a> Comparison<'a> {
    /// Compares with the best peer, or with the first contender if no peer takes part.
    pub fn new(results: &'a Results, metric: &'static str) -> Self {
        let name = |contender: &'a Contender| contender.name.as_str();
        let mut baselines: Vec<_> = results.contenders.iter().filter(|c| c.is_peer).map(name).collect();
        if baselines.is_empty() {
            baselines.extend(results.contenders.first().map(name));
        }
        Self { results, metric, baselines, centre: Centre::GeometricMean }
    }

    /// For figures that are shown without ratios, and that may be zero.
    pub fn of_medians(results: &'a Results, metric: &'static str) -> Self {
        Self { centre: Centre::Median, ..Self::new(results, metric) }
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

    fn rounds(&self, workload: &str, contender: &str) -> Rounds {
        self.results.rounds(workload, contender, self.metric)
    }

    pub fn summary(&self, workload: &str, contender: &str) -> Option<Summary> {
        Summary::of(self.rounds(workload, contender).into_values().collect(), self.centre)
    }

    fn figure(&self, workload: &str, contender: &str) -> Option<f64> {
        self.summary(workload, contender).map(|summary| summary.centre)
    }

    /// The baseline with the lowest figure, and that figure.
    fn best_by(&self, figure: impl Fn(&str) -> Option<f64>) -> Option<(&'a str, f64)> {
        self.baselines
            .iter()
            .filter_map(|&name| Some((name, figure(name)?)))
            .min_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn baseline(&self, workload: &str) -> Option<f64> {
        self.best_by(|name| self.figure(workload, name)).map(|(_, figure)| figure)
    }

    /// The ratio in each round that both took part in, so that the machine's changes of speed cancel.
    fn paired(&self, workload: &str, contender: &str, baseline: &str) -> Rounds {
        let (ours, theirs) = (self.rounds(workload, contender), self.rounds(workload, baseline));
        ours.into_iter().filter_map(|(round, figure)| Some((round, figure / theirs.get(&round)?))).collect()
    }

    pub fn ratio(&self, workload: &str, contender: &str) -> Option<Ratio> {
        let (best, _) = self.best_by(|name| self.figure(workload, name))?;
        Ratio::of(&Vec::from_iter(self.paired(workload, contender, best).into_values()))
    }

    /// Over all workloads; none if one of them failed.
    fn mean(&self, contender: &str) -> Option<f64> {
        let figures = self.results.workloads.iter().map(|workload| self.figure(workload, contender));
        geometric_mean(figures.collect::<Option<Vec<_>>>()?)
    }

    /// The ratio to the single baseline that has the lowest geometric mean.
    pub fn mean_ratio(&self, contender: &str) -> Option<Ratio> {
        self.mean_ratio_to(contender, self.best_by(|name| self.mean(name))?.0)
    }

    /// Each round that covers all workloads is one sample.
    pub fn mean_ratio_to(&self, contender: &str, baseline: &str) -> Option<Ratio> {
        let pairs: Vec<_> =
            self.results.workloads.iter().map(|w| self.paired(w, contender, baseline)).collect();
        let sample = |round| {
            geometric_mean(pairs.iter().map(|ratios| ratios.get(round).copied()).collect::<Option<Vec<_>>>()?)
        };
        Ratio::of(&pairs.first()?.keys().filter_map(sample).collect::<Vec<_>>())
    }

    /// The workload with the highest ratio; none if a workload failed.
    pub fn worst_ratio(&self, contender: &str) -> Option<(&'a str, Ratio)> {
        let workloads = self.results.workloads.iter();
        let ratios = workloads.map(|workload| Some((workload.as_str(), self.ratio(workload, contender)?)));
        ratios.collect::<Option<Vec<_>>>()?.into_iter().max_by(|a, b| a.1.value.total_cmp(&b.1.value))
    }

    fn names(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        self.results.contenders.iter().map(|contender| contender.name.as_str())
    }

    pub fn cells(&self, workload: &str, decimals: usize) -> Vec<String> {
        self.names().map(|name| markdown::summary(self.summary(workload, name), decimals)).collect()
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
        let ratio = |ratio| markdown::judged_ratio(ratio, ratio_decimals);
        let baseline = self.baseline_name();
        let ratio_headings = self.subjects().map(|subject| format!("{subject} ÷ {baseline}"));
        let mut table = Table::new("Workload", self.names().map(String::from).chain(ratio_headings));
        for workload in &self.results.workloads {
            let ratios = self.subjects().map(|subject| ratio(self.ratio(workload, subject)));
            table.row(workload, self.cells(workload, decimals).into_iter().chain(ratios));
        }
        table.row("*Geometric mean*", self.names().map(|name| markdown::number(self.mean(name), decimals)));
        table
    }

    /// Each subject's geometric mean beside every other contender's.
    pub fn means_table(&self, decimals: usize) -> Table {
        let mut table = Table::new("÷", self.subjects());
        for other in self.names().filter(|&other| self.subjects().any(|subject| subject != other)) {
            let cell = |subject| match subject == other {
                true => String::new(),
                false => markdown::judged_ratio(self.mean_ratio_to(subject, other), decimals),
            };
            table.row(other, self.subjects().map(cell));
        }
        table
    }

    /// The cells whose runs fall into two groups, which no one figure describes.
    pub fn groups_table(&self, decimals: usize) -> Table {
        let mut table = Table::new("Workload", ["Lower", "Runs", "Higher", "Runs"]);
        for workload in &self.results.workloads {
            for name in self.names() {
                if let Some(groups) =
                    statistics::two_groups(self.rounds(workload, name).into_values().collect())
                {
                    let cells = groups
                        .map(|group| [markdown::summary(Some(group), decimals), group.runs.to_string()]);
                    table.row(&format!("{workload} on {name}"), cells.concat());
                }
            }
        }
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
        assert_eq!(comparison.worst_ratio("dfwmalloc").unwrap().0, "a");
        assert_eq!(markdown::ratio(comparison.mean_ratio("dfwmalloc"), 2), "0.50");
        let means = markdown::without_padding(&comparison.means_table(2).to_string());
        assert!(means.ends_with("|glibc|0.25|\n|jemalloc|0.50|"), "{means}");
        let expected = "\
| Workload | glibc | jemalloc | dfwmalloc | dfwmalloc ÷ best peer |
|---|--:|--:|--:|--:|
| a | 1.0 | 2.0 | 2.0 | 2.00 |
| b | 16.0 | 2.0 | 0.5 | 0.25 |
| *Geometric mean* | 4.0 | 2.0 | 1.0 | |";
        let table = comparison.ratios_table(1, 2).to_string();
        assert_eq!(markdown::without_padding(&table), markdown::without_padding(expected));
    }

    #[test]
    fn a_change_in_the_machines_speed_does_not_widen_a_ratio() {
        let mut results = Results::example(&["glibc", "dfwmalloc"], &[("a", &[1.0, 0.9])]);
        for (contender, seconds) in [("glibc", 3.0), ("dfwmalloc", 2.7)] {
            results.record("a", contender, 1, Ok([("wall_s".into(), seconds)].into()));
        }
        let comparison = Comparison::new(&results, "wall_s");
        for ratio in [comparison.ratio("a", "dfwmalloc"), comparison.mean_ratio("dfwmalloc")] {
            assert_eq!(markdown::ratio(ratio, 2), "0.90 (0.90-0.90)");
        }
    }

    #[test]
    fn without_peers_the_first_contender_is_the_baseline() {
        let results = Results::example(&["dfwmalloc", "crypto"], &[("a", &[2.0, 3.0]), ("b", &[2.0])]);
        let comparison = Comparison::new(&results, "wall_s");
        assert_eq!(comparison.subjects().collect::<Vec<_>>(), ["crypto"]);
        assert_eq!(markdown::ratio(comparison.ratio("a", "crypto"), 2), "1.50");
        assert_eq!(comparison.mean_ratio("crypto"), None, "a mean must not skip a missing workload");
    }
}
