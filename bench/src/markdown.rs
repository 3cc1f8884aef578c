//! Markdown tables, padded so that they also read well in a terminal.

use crate::results::Summary;
use std::fmt;

const NO_FIGURE: &str = "n/a";

pub fn number(value: Option<f64>, decimals: usize) -> String {
    value.map_or(NO_FIGURE.into(), |value| format!("{value:.decimals$}"))
}

/// The median, and the spread if there were repeats.
pub fn summary(summary: Option<Summary>, decimals: usize) -> String {
    let median = number(summary.map(|summary| summary.median), decimals);
    match summary.and_then(|summary| summary.spread()) {
        Some(spread) => format!("{median} ±{:.0}%", spread * 100.0),
        None => median,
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
        let verdict = measured.map_or(NO_FIGURE, |measured| if measured <= limit { "yes" } else { "**no**" });
        self.0.row(figure, [number(measured, decimals), limit.to_string(), verdict.into()]);
    }

    /// Adds the worst of several workloads' figures, with that workload's name.
    pub fn add_worst(&mut self, figure: &str, worst: Option<(&str, f64)>, limit: f64, decimals: usize) {
        let figure = worst.map_or(figure.into(), |(workload, _)| format!("{figure} ({workload})"));
        self.add(&figure, worst.map(|(_, value)| value), limit, decimals);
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
