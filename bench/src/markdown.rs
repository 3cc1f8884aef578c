//! Markdown tables, padded so that they also read well in a terminal.

use crate::statistics::{Ratio, Summary};
use std::fmt;

const NO_FIGURE: &str = "n/a";

pub fn number(value: Option<f64>, decimals: usize) -> String {
    value.map_or(NO_FIGURE.into(), |value| format!("{value:.decimals$}"))
}

pub fn verdict(is_met: Option<bool>) -> &'static str {
    is_met.map_or(NO_FIGURE, |is_met| if is_met { "yes" } else { "**no**" })
}

/// The centre, and the spread if there were repeats.
pub fn summary(summary: Option<Summary>, decimals: usize) -> String {
    let centre = number(summary.map(|summary| summary.centre), decimals);
    match summary.and_then(|summary| summary.spread()) {
        Some(spread) => format!("{centre} ±{:.0}%", spread * 100.0),
        None => centre,
    }
}

/// The ratio, and its confidence interval if there were repeats.
pub fn ratio(ratio: Option<Ratio>, decimals: usize) -> String {
    let value = number(ratio.map(|ratio| ratio.value), decimals);
    match ratio.and_then(|ratio| ratio.interval) {
        Some([low, high]) => format!("{value} ({low:.decimals$}-{high:.decimals$})"),
        None => value,
    }
}

/// The same, called a win or a loss only where the interval excludes 1.
pub fn judged_ratio(judged: Option<Ratio>, decimals: usize) -> String {
    let text = ratio(judged, decimals);
    match judged.and_then(|ratio| ratio.is_surely_below(1.0)) {
        Some(true) => format!("**{text} win**"),
        Some(false) => format!("{text} loss"),
        None => text,
    }
}

/// Labels in the first column, and right-aligned figures in the others.
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(corner: &str, headings: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(corner, headings);
        table
    }

    pub fn row(&mut self, label: &str, cells: impl IntoIterator<Item = impl Into<String>>) {
        self.rows.push(std::iter::once(label.into()).chain(cells.into_iter().map(Into::into)).collect());
    }

    /// The table under a caption, or nothing if it has no rows.
    pub fn captioned(&self, caption: &str) -> String {
        if self.rows.len() > 1 { format!("{caption}:\n\n{self}\n") } else { String::new() }
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = |column| {
            self.rows.iter().filter_map(|row| row.get(column)).map(|c: &String| c.chars().count()).max()
        };
        let widths: Vec<usize> = (0..self.rows[0].len()).filter_map(width).collect();
        for (index, row) in self.rows.iter().enumerate() {
            write!(out, "| {:<1$} |", row[0], widths[0])?;
            for (column, width) in widths.iter().enumerate().skip(1) {
                write!(out, " {:>width$} |", row.get(column).map_or("", String::as_str))?;
            }
            if index == 0 {
                write!(out, "\n|{}|", "-".repeat(widths[0] + 2))?;
                widths[1..].iter().try_for_each(|width| write!(out, "{}:|", "-".repeat(width + 1)))?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

/// Measured figures beside the limits that the project sets itself.
pub struct Targets(Table);

impl Targets {
    pub fn new() -> Self {
        Self(Table::new("Figure", ["Measured", "At most", "Met"]))
    }

    pub fn add(&mut self, figure: &str, measured: Option<f64>, limit: f64, decimals: usize) {
        let verdict = verdict(measured.map(|measured| measured <= limit));
        self.0.row(figure, [number(measured, decimals), limit.to_string(), verdict.into()]);
    }

    /// The verdict follows the ratio itself, and says so if its interval holds the limit.
    pub fn add_ratio(&mut self, figure: &str, measured: Option<Ratio>, limit: f64, decimals: usize) {
        let is_unsure = measured.is_some_and(|r| r.interval.is_some() && r.is_surely_below(limit).is_none());
        let verdict = verdict(measured.map(|measured| measured.value <= limit));
        let doubt = if is_unsure { ", within the noise" } else { "" };
        self.0.row(figure, [ratio(measured, decimals), limit.to_string(), format!("{verdict}{doubt}")]);
    }

    /// Adds the worst of several workloads' ratios, with that workload's name.
    pub fn add_worst(&mut self, figure: &str, worst: Option<(&str, Ratio)>, limit: f64, decimals: usize) {
        let figure = worst.map_or(figure.into(), |(workload, _)| format!("{figure} ({workload})"));
        self.add_ratio(&figure, worst.map(|(_, ratio)| ratio), limit, decimals);
    }

    pub fn markdown(&self) -> String {
        self.0.captioned("Targets")
    }
}

#[cfg(test)]
pub fn without_padding(table: &str) -> String {
    table.trim().replace([' ', '-'], "")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_win_needs_an_interval_below_one() {
        let judge = |interval| judged_ratio(Some(Ratio { value: 0.9, interval }), 2);
        assert_eq!(judge(Some([0.82, 0.99])), "**0.90 (0.82-0.99) win**");
        assert_eq!(judge(Some([0.8, 1.01])), "0.90 (0.80-1.01)");
        assert_eq!(judge(None), "0.90");
    }

    #[test]
    fn a_target_is_met_only_by_a_figure_within_its_limit() {
        let mut targets = Targets::new();
        assert_eq!(targets.markdown(), "");
        targets.add("a", Some(0.95), 0.95, 2);
        targets.add("b", Some(0.96), 0.95, 2);
        targets.add("c", None, 0.95, 2);
        let rows = "|a|0.95|0.95|yes|\n|b|0.96|0.95|**no**|\n|c|n/a|0.95|n/a|";
        assert!(without_padding(&targets.markdown()).ends_with(rows));
    }
}
