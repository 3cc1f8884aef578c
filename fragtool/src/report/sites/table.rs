//! The functions that allocate, as a table for people.

use std::fmt::Display;
use std::io::{self, Write};

use dfwmalloc_analysis::{Action, Cure, Function, Ranking, Site, Sites};
use dfwmalloc_cli::display::{Bytes, Count, Percent, shorten};

use super::{Report, call_stacks};

/// How many functions fit the screen.
const FUNCTIONS: usize = 3;
/// How many call stacks `--stacks` lists for each.
const CALL_STACKS: usize = 5;
/// A function gets advice if it pins this many bytes, and one in so many of all that are pinned.
const ADVICE_BYTES: u64 = 1 << 20;
const ADVICE_SHARE: u64 = 10;
const WIDTH: usize = 80;

pub fn write(out: &mut dyn Write, report: &Report<'_>) -> io::Result<()> {
    let Some(sites) = &report.sites else { return Ok(()) };
    if sites.ranked.is_empty() {
        return writeln!(out, "\nNo live allocation was sampled, so no site can be named.");
    }
    let table = Table { report, sites };
    let [figure, share, other] = match sites.ranking {
        Ranking::Pinned => ["pins", "of pinned", "of live"],
        Ranking::Live => ["holds", "of live", "of pinned"],
    };
    writeln!(out)?;
    write_line(out, "Site", &[&figure, &"error", &share, &other, &"if moved", &"samples"])?;
    let count = report.top.unwrap_or_else(|| table.worth_showing()).min(sites.functions.len());
    let (shown, rest) = sites.functions.split_at(count);
    (1..).zip(shown).try_for_each(|(rank, function)| table.write_function(out, rank, function))?;
    if !rest.is_empty() {
        let bytes = rest.iter().map(|function| sites.ranking.of(&function.total).bytes).sum();
        table.write_sum(out, &format!("{} more", Count(rest.len() as u64)), bytes)?;
    }
    table.write_sum(out, "unattributed", sites.unranked())?;
    let (rounding, margin) = (Bytes(sites.rounding.bytes), Bytes(sites.rounding.margin));
    writeln!(out, "Rounding up to size classes adds about {rounding} (±{margin}) to what is held.")?;
    let is_a_remedy = report.remedies.iter().any(|it| it.action == Action::FollowPlan);
    if !is_a_remedy
        && shown
            .iter()
            .any(|it| matches!(table.advice(&it.total), Some(Cure::Move | Cure::MoveWithNeighbours)))
    {
        writeln!(out, "`report --plan` writes a plan that moves sites on the next run, with no rebuild.")?;
    }
    Ok(())
}

struct Table<'a> {
    report: &'a Report<'a>,
    sites: &'a Sites,
}

impl Table<'_> {
    fn share(&self, ranking: Ranking, bytes: u64) -> Percent {
        Percent::of(bytes, self.report.analysis.ranked_bytes(ranking))
    }

    /// The site's share of what it is ranked by, then of the other figure.
    fn shares(&self, site: &Site) -> [Percent; 2] {
        let other = if self.sites.ranking == Ranking::Live { Ranking::Pinned } else { Ranking::Live };
        [self.sites.ranking, other].map(|ranking| self.share(ranking, ranking.of(site).bytes))
    }

    /// The first function, and those after it that pin or hold enough to matter.
    fn worth_showing(&self) -> usize {
        let matters = |function: &Function| {
            let [Percent(ranked), Percent(other)] = self.shares(&function.total);
            ranked > 1.0 || other > 10.0
        };
        self.sites.functions.iter().take(FUNCTIONS).rposition(matters).map_or(1, |last| last + 1)
    }

    fn advice(&self, site: &Site) -> Option<Cure> {
        let least = ADVICE_BYTES.max(self.report.analysis.ledger.free_pinned / ADVICE_SHARE);
        site.cure.filter(|_| site.pinned.bytes >= least)
    }

    fn write_sum(&self, out: &mut dyn Write, name: &str, bytes: u64) -> io::Result<()> {
        write_line(out, name, &[&Bytes(bytes), &"", &self.share(self.sites.ranking, bytes)])
    }

    fn write_function(&self, out: &mut dyn Write, rank: u64, function: &Function) -> io::Result<()> {
        let site = &function.total;
        let name = call_stacks::heading(rank, function.sites.len());
        let (figure, [share, other]) = (self.sites.ranking.of(site), self.shares(site));
        let error = format!("±{}", Bytes(figure.margin));
        let at_most = if self.sites.knows_holes || site.pinned_alone.bytes == 0 { "" } else { "≤" };
        let if_moved = format!("{at_most}{}", Bytes(site.pinned_alone.bytes));
        write_line(
            out,
            &name,
            &[&Bytes(figure.bytes), &error, &share, &other, &if_moved, &Count(site.samples)],
        )?;
        let lists_call_stacks = self.report.stacks || self.report.top.is_some();
        if !lists_call_stacks || function.sites.len() > 1 {
            call_stacks::write_brief(out, &function.frames, function.told_apart_by)?;
        }
        self.write_advice(out, function)?;
        if lists_call_stacks { self.write_call_stacks(out, function) } else { Ok(()) }
    }

    fn write_advice(&self, out: &mut dyn Write, function: &Function) -> io::Result<()> {
        let advice = match self.advice(&function.total) {
            None => return Ok(()),
            Some(Cure::Compact) => {
                return writeln!(
                    out,
                    "  Among its own dead blocks: compact it (dfwmalloc_move), or free in order."
                );
            }
            Some(Cure::Move) => "Move it",
            Some(Cure::MoveWithNeighbours) => "Move it and its neighbours",
        };
        let metadata = self.report.analysis.dump.metadata();
        let maker =
            function.total.among.map(|maker| call_stacks::maker_name(maker, &function.frames, metadata));
        let (start, maker) =
            (format!("  {advice}: it lies among dead blocks of"), maker.unwrap_or("others".into()));
        let gap = if start.len() + maker.chars().count() + 2 > WIDTH { "\n  " } else { " " };
        writeln!(out, "{start}{gap}{}.", shorten(&maker, WIDTH - 3))
    }

    fn write_call_stacks(&self, out: &mut dyn Write, function: &Function) -> io::Result<()> {
        let (count, most) = (function.sites.len(), self.report.top.unwrap_or(CALL_STACKS));
        for (number, &index) in (1..).zip(&function.sites).take(most) {
            let site = &self.sites.ranked[index];
            let (pinned, live) = (Bytes(site.pinned.bytes), Bytes(site.live.bytes));
            let heading = (count > 1)
                .then(|| format!("Call stack {number} of {count} pins {pinned} and holds {live}:"));
            call_stacks::write_whole(out, heading, &site.frames(self.report.analysis.dump.metadata()))?;
        }
        Ok(())
    }
}

fn write_line(out: &mut dyn Write, name: &str, cells: &[&dyn Display]) -> io::Result<()> {
    write!(out, "{name:<16}")?;
    cells
        .iter()
        .enumerate()
        .try_for_each(|(at, cell)| write!(out, "{cell:>0$}", if at == 0 { 9 } else { 11 }))?;
    writeln!(out)
}
