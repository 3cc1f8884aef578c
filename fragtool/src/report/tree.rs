//! `report --tree`: a line for each process, totals that count a shared page once, and remedies for the whole.

use std::io::{self, Write};

use anyhow::{Result, bail};
use dfwmalloc_analysis::{Action, Analysis, Balance, Diagnosis, Ledger, Remedy, Tree, Types, parallel};
use dfwmalloc_cli::display::{Bytes, Count, Percent, printable, shorten};
use dfwmalloc_protocol::dump::Metadata;
use serde::Serialize;

use super::summary::{without_folder, write_heading, write_wrapped};
use super::types::TypesJson;
use super::{ledger, mappings, remedies, types};
use crate::accounting::relatives;
use crate::tree::Member;

pub struct TreeReport<'a> {
    members: &'a [Member],
    /// Of the members that have a dump, in their order.
    analyses: Vec<Analysis<'a>>,
    pub tree: Tree,
}

impl<'a> TreeReport<'a> {
    pub fn new(members: &'a [Member]) -> Result<Self> {
        let dumps = Vec::from_iter(members.iter().flat_map(|member| &member.dump));
        let analyses = parallel::map_all(&dumps, |&dump| Analysis::new(dump));
        if let (None, Some(Err(why))) = (analyses.first(), members.first().map(|root| &root.dump)) {
            bail!("no process of the tree could be read: {why}");
        }
        let read = Vec::from_iter(members.iter().filter(|it| it.dump.is_ok()).map(|it| &it.place));
        let parents =
            Vec::from_iter(read.iter().map(|child| read.iter().position(|it| it.pid == child.parent)));
        Ok(Self { members, tree: Tree::new(&analyses, &parents), analyses })
    }

    /// How many processes the totals cover.
    pub fn count(&self) -> usize {
        self.analyses.len()
    }

    /// Of the first process that was read.
    pub fn first(&self) -> &'a Metadata {
        self.analyses[0].dump.metadata()
    }

    /// The largest process, which speaks for the tree where one must, and its id.
    fn largest(&self) -> (&'a Metadata, u32) {
        let read = self.rows().filter_map(|(member, it)| Some((it?, member.place.pid)));
        let largest = read.max_by_key(|((_, share), _)| share.resident());
        largest.map_or((self.first(), 0), |((analysis, _), pid)| (analysis.dump.metadata(), pid))
    }

    fn rows(&self) -> impl Iterator<Item = (&Member, Option<(&Analysis<'a>, &Balance)>)> {
        let mut read = self.analyses.iter().zip(&self.tree.shares);
        self.members.iter().map(move |member| (member, member.dump.as_ref().ok().and_then(|_| read.next())))
    }

    fn diagnosis(&self) -> Diagnosis<'_> {
        Diagnosis::new(&self.tree.balance, &self.tree.mappings, self.largest().0, 0)
    }

    /// What a remedy needs where pages are shared: as the end of a sentence, and as a line of its own.
    fn condition(&self, remedy: &Remedy) -> Option<[&'static str; 2]> {
        let is_shared = self.tree.shared_bytes > self.tree.balance.ledger.total() / 2;
        match remedy.action {
            Action::Trim | Action::Background => None,
            action if action.is_trim() && self.count() > 1 => {
                Some(["in each process", "Each process must do it: a shared page goes with the last."])
            }
            Action::Repack(_) | Action::RepackRest | Action::RepackPython if is_shared => {
                Some(["before the fork", "Do it before the fork, or each worker gets its own copy."])
            }
            _ => None,
        }
    }

    fn advised(&self) -> Vec<(&Remedy, String)> {
        let all = Vec::from_iter(self.tree.remedies.iter().map(|(remedy, _)| remedy.clone()));
        let whole_tree = format!("--tree {}", self.members[0].place.pid);
        Vec::from_iter(self.tree.remedies.iter().map(|(remedy, index)| {
            let pid = if remedy.action == Action::Trim { &whole_tree } else { "PID" };
            let mut advice = remedies::advice(remedy, &all, &self.analyses[*index], pid);
            advice.extend(self.condition(remedy).map(|[_, line]| format!("\n{line}")));
            (remedy, advice)
        }))
    }

    fn sentences(&self) -> Vec<String> {
        let diagnosis = self.diagnosis();
        let for_waste = || match self.advised().first() {
            Some((best, advice)) => {
                let condition = self.condition(best).map_or(String::new(), |[end, _]| format!(", {end}"));
                remedies::sentence(best, advice) + &condition
            }
            None => remedies::SPREAD_THIN.into(),
        };
        let advice = diagnosis.advice(&self.largest().1.to_string());
        let advice = advice.or_else(|| diagnosis.cause.is_waste().then(for_waste));
        [diagnosis.finding()].into_iter().chain(advice).collect()
    }

    fn caveats(&self) -> Vec<String> {
        let left_out = self.members.len() - self.count();
        let mut caveats = Vec::from_iter((left_out > 0).then(|| {
            format!(
                "The totals leave out {} of {} processes, which were not read.",
                Count(left_out as u64),
                Count(self.members.len() as u64)
            )
        }));
        // Workers are alike, so one speaks for all with the same kind of caveat.
        let kind = |caveat: &str| String::from_iter(caveat.chars().filter(|c| c.is_alphabetic()));
        let mut kinds = Vec::new();
        for (member, (analysis, share)) in self.rows().filter_map(|(member, it)| Some((member, it?))) {
            let matters = share.resident() >= self.tree.balance.resident() / 20.max(2 * self.count() as u64);
            for caveat in analysis.caveats().iter().filter(|_| matters) {
                if !kinds.contains(&kind(caveat)) {
                    kinds.push(kind(caveat));
                    caveats.push(format!("Process {}: {caveat}", member.place.pid));
                }
            }
        }
        caveats
    }

    fn types(&self) -> Option<Types> {
        let members = self.analyses.iter().zip(&self.tree.shares);
        let all =
            Vec::from_iter(members.filter_map(|(analysis, share)| analysis.types_within(&share.ledger)));
        (!all.is_empty()).then(|| all.into_iter().sum())
    }

    pub fn write(&self, out: &mut dyn Write, top: Option<usize>) -> io::Result<()> {
        let others = Count(self.members.len() as u64 - 1);
        write_heading(out, self.first(), Some(format!("and {others} more")))?;
        self.sentences().iter().chain(&self.caveats()).try_for_each(|it| write_wrapped(out, it))?;
        ledger::write_table(out, &self.tree.balance, self.largest().0, top.is_some())?;
        let sum = Bytes(self.analyses.iter().map(|analysis| analysis.balance.resident()).sum());
        writeln!(out, "A shared page counts once here. The figures in top add up to {sum}.")?;
        mappings::write_table(out, &self.tree.mappings, &self.tree.balance, top)?;
        self.write_processes(out)?;
        self.types().iter().try_for_each(|it| types::write_table(out, it, top))?;
        remedies::write_list(out, &self.advised(), top)?;
        let trim = self.tree.remedies.iter().find(|(remedy, _)| remedy.action.is_trim());
        match trim.filter(|(trim, _)| self.tree.trim_in_huge_pages > trim.bytes / 20) {
            Some(_) => write_wrapped(out, &remedies::in_huge_pages(self.tree.trim_in_huge_pages)),
            None => Ok(()),
        }
    }

    fn write_processes(&self, out: &mut dyn Write) -> io::Result<()> {
        let mut line = |pid: &str, cells: [String; 5], name: &str| {
            let [resident, share, used, free, outside] = cells;
            writeln!(out, "{pid:>7}{resident:>10}{share:>10}{used:>10}{free:>10}{outside:>10}  {name}")
        };
        line("\n    PID", ["in top", "share", "used", "free", "outside"].map(String::from), "command")?;
        let mut failures = Vec::new();
        for (member, read) in self.rows() {
            let (pid, indent) = (member.place.pid, " ".repeat(member.place.depth.min(4)));
            let (cells, name) = match read {
                Some((analysis, share @ Balance { ledger, .. })) => {
                    let of_heap = |bytes| Some(bytes).filter(|&bytes| bytes > 0 || share.is_heap_read);
                    let [own, part] = [&analysis.balance, share].map(|it| Some(it.resident()));
                    let cells =
                        [own, part, of_heap(ledger.used), of_heap(ledger.waste()), Some(share.unexplained())];
                    (cells, without_folder(analysis.dump.metadata().command.as_deref().unwrap_or_default()))
                }
                None => ([relatives::resident(pid), None, None, None, None], "not read"),
            };
            let cells = cells.map(|bytes| bytes.map_or("-".into(), |bytes| Bytes(bytes).to_string()));
            let name =
                member.dump.as_ref().err().map(String::as_str).filter(|why| *why == "exited").unwrap_or(name);
            line(&pid.to_string(), cells, &shorten(&format!("{indent}{name}"), 21))?;
            failures.extend(member.dump.as_ref().err().filter(|why| *why != name).map(|why| (pid, why)));
        }
        failures
            .iter()
            .take(3)
            .try_for_each(|(pid, why)| write_wrapped(out, &format!("{pid}: {}", printable(why))))
    }

    pub fn json(&self) -> Json<'_> {
        let (balance, diagnosis) = (&self.tree.balance, self.diagnosis());
        let process = |(member, read): (&'_ Member, Option<(&Analysis<'a>, &Balance)>)| {
            let metadata = read.map(|(analysis, _)| analysis.dump.metadata());
            ProcessJson {
                pid: member.place.pid,
                parent: member.place.parent,
                command: metadata.and_then(|it| it.command.as_deref()),
                allocator: metadata.and_then(Metadata::allocator),
                error: member.dump.as_ref().err().cloned(),
                heap_unread: metadata.and_then(|it| it.heap_unread.as_deref()),
                rss: read.map_or_else(|| relatives::resident(member.place.pid), |(it, _)| it.balance.rss()),
                pss_anon: metadata.and_then(|it| Some(it.process.proportional?.anonymous)),
                ledger: read.map(|(analysis, _)| analysis.ledger),
                share: read.map(|(_, share)| share.ledger),
            }
        };
        Json {
            pid: self.members[0].place.pid,
            time: self.first().time.as_deref(),
            summary: self.sentences(),
            cause: diagnosis.cause.name(),
            healthy: diagnosis.healthy,
            caveats: self.caveats(),
            ledger: balance.ledger,
            waste_percent: Percent::of(balance.ledger.waste(), balance.ledger.total()).0,
            balance: ledger::Json::new(balance, self.largest().0.process.cgroup.as_ref()),
            largest_mappings: mappings::json(&self.tree.mappings),
            shared: self.tree.shared_bytes,
            trim_in_huge_pages: self.tree.trim_in_huge_pages,
            remedies: self
                .advised()
                .into_iter()
                .map(|(it, advice)| remedies::Json::new(it, advice))
                .collect(),
            processes: self.rows().map(process).collect(),
            types: self.types().into(),
        }
    }
}

#[derive(Serialize)]
pub struct Json<'a> {
    pid: u32,
    time: Option<&'a str>,
    summary: Vec<String>,
    cause: &'static str,
    healthy: Option<bool>,
    caveats: Vec<String>,
    ledger: Ledger,
    waste_percent: f64,
    #[serde(flatten)]
    balance: ledger::Json<'a>,
    largest_mappings: Vec<mappings::Json<'a>>,
    shared: u64,
    trim_in_huge_pages: u64,
    remedies: Vec<remedies::Json>,
    processes: Vec<ProcessJson<'a>>,
    #[serde(flatten)]
    types: TypesJson,
}

#[derive(Serialize)]
struct ProcessJson<'a> {
    pid: u32,
    parent: u32,
    command: Option<&'a str>,
    allocator: Option<&'a str>,
    error: Option<String>,
    heap_unread: Option<&'a str>,
    rss: Option<u64>,
    pss_anon: Option<u64>,
    ledger: Option<Ledger>,
    share: Option<Ledger>,
}
