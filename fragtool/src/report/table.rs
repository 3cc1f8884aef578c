//! The tables of size classes and of arenas: which lines they show, and how.

use std::cmp::Reverse;
use std::io::{self, Write};

use dfwmalloc_analysis::Usage;
use dfwmalloc_cli::display::{Bytes, Count};

use super::Report;

pub fn write_heading(out: &mut dyn Write, first: &str, rest: &str) -> io::Result<()> {
    writeln!(out, "\n{first:<16}{:>9}{:>11}{:>12}  {rest}", "used", "pinned", "releasable")
}

pub fn write_usage(out: &mut dyn Write, name: &str, usage: &Usage, rest: &str) -> io::Result<()> {
    let [used, pinned, releasable] = [usage.used, usage.free_pinned, usage.free_releasable].map(Bytes);
    writeln!(out, "{}", format!("{name:<16}{used:>9}{pinned:>11}{releasable:>12}  {rest}").trim_end())
}

/// Which size classes or arenas get a line of their own.
pub struct Listing {
    weight: fn(&Usage) -> u64,
    most_lines: usize,
    least_weight: u64,
}

impl Listing {
    pub fn new(&Report { analysis, top, .. }: &Report<'_>, room: usize) -> Self {
        // Where waste is no problem, the question is what holds the memory.
        let weight = if analysis.is_healthy() { |usage: &Usage| usage.used } else { Usage::waste };
        let least_weight = if top.is_some() { 0 } else { weight(&analysis.heap) / 100 };
        Self { weight, most_lines: top.unwrap_or(room), least_weight }
    }

    /// What is shown, the heaviest first, and what is summed on one line. One line is not worth summing.
    pub fn split<'a, T>(&self, list: &'a [T], usage: fn(&T) -> &Usage) -> (Vec<&'a T>, Vec<&'a T>) {
        let weight = |item: &&T| (self.weight)(usage(item));
        let mut shown: Vec<_> = list.iter().collect();
        shown.sort_by_key(|item| Reverse(weight(item)));
        let heavy = shown.partition_point(|item| weight(item) >= self.least_weight);
        let lines = heavy.max(1).min(self.most_lines);
        let rest = if shown.len() > lines + 1 { shown.split_off(lines) } else { Vec::new() };
        (shown, rest)
    }
}

pub fn write_rest(out: &mut dyn Write, rest: impl ExactSizeIterator<Item = Usage>) -> io::Result<()> {
    match rest.len() {
        0 => Ok(()),
        count => write_usage(out, &format!("{} more", Count(count as u64)), &rest.sum(), ""),
    }
}
