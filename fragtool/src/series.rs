//! Dumps at a steady pace: a file and a line for each.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use dfwmalloc_analysis::{Analysis, Balance};
use dfwmalloc_cli::display::{Bytes, Percent};
use dfwmalloc_cli::{input, output, series};
use dfwmalloc_protocol::dump::{Cgroup, Metadata, Part};
use dfwmalloc_protocol::reader;

use crate::capture::{self, Options};
use crate::process::{Event, Process};
use crate::report::{TreeReport, openmetrics};
use crate::tree;

/// A process loses its memory a moment before the kernel reports its exit.
const EXIT_DELAY: Duration = Duration::from_millis(200);
/// A figure that not every process has is shown from this size on.
const NOTABLE: u64 = 4 << 20;

pub struct Series {
    every: Duration,
    due: Instant,
    folder: Option<PathBuf>,
    /// Replaced at each dump.
    pub metrics_file: Option<PathBuf>,
    /// The highest number in the folder. An earlier series is continued, never overwritten.
    last_number: u64,
    count: u64,
    lines: Box<dyn Write>,
    /// Why the last line could not be printed.
    unprinted: Option<io::Error>,
    last_complaint: String,
}

impl Series {
    pub fn new(every: Duration, folder: Option<PathBuf>, lines: impl Write + 'static) -> Result<Self> {
        let last_number = folder.as_deref().map_or(Ok(0), |folder| {
            prepare(folder)
                .with_context(|| format!("cannot use {} as a directory for dumps", folder.display()))
        })?;
        let (due, lines) = (Instant::now() + every, Box::new(lines));
        Ok(Self {
            every,
            due,
            folder,
            metrics_file: None,
            last_number,
            count: 0,
            lines,
            unprinted: None,
            last_complaint: String::new(),
        })
    }

    /// When the next dump should be taken.
    pub fn due(&self) -> Instant {
        self.due
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    /// Whether the reader of the lines has gone, as `head` does. Any other failure to print is an error.
    pub fn is_unread(&self) -> Result<bool> {
        match &self.unprinted {
            Some(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                bail!("cannot print the series: {error}")
            }
            unprinted => Ok(unprinted.is_some()),
        }
    }

    /// Takes the dump that is due. One that fails is left out; only a failure to save is an error.
    pub fn step(&mut self, process: &Process, options: &Options) -> Result<()> {
        let started = Instant::now();
        let taken = capture::gently(process, options);
        self.schedule(started);
        match taken {
            Ok(dump) => self.record(&dump),
            Err(error) => self.leave_out(process, &error),
        }
    }

    /// The same for the process and its descendants. Each has its series in a folder named by its id.
    pub fn step_tree(&mut self, root: &Process, options: &Options) -> Result<()> {
        let (started, name) = (Instant::now(), series::file_name(self.last_number + 1));
        let folder = self.folder.as_deref();
        let save = |pid: u32, dump: &[u8]| {
            let Some(folder) = folder.map(|folder| folder.join(pid.to_string())) else { return Ok(()) };
            fs::create_dir_all(&folder).with_context(|| format!("cannot make {}", input::name(&folder)))?;
            Ok(output::write_to(Some(&folder.join(&name)), |out| out.write_all(dump))?)
        };
        let members = match tree::capture(root, &Options { is_in_tree: folder.is_none(), ..*options }, &save)
        {
            Err(_) if self.count > 0 && root.has_exited() => return Ok(()),
            members => members?,
        };
        self.schedule(started);
        let report = match TreeReport::new(&members) {
            Err(error) if self.count > 0 => return self.leave_out(root, &error),
            report => report?,
        };
        let (first, unread) = (report.first(), members.len() - report.count());
        let line = summary(
            first.time.as_deref(),
            &report.tree.balance,
            report.tree.shared_bytes,
            first.process.cgroup.as_ref(),
        );
        let unread = if unread > 0 { format!(", and {unread} not read") } else { String::new() };
        self.last_number += 1;
        self.print(&format!("{line}  processes {}{unread}", report.count()));
        Ok(())
    }

    /// Where dumps take longer than the interval, leaves the process half of its time.
    fn schedule(&mut self, started: Instant) {
        let after_last = if started < self.due && self.count == 0 { self.due } else { self.due + self.every };
        self.due = after_last.max(Instant::now() + started.elapsed().min(self.every));
    }

    fn leave_out(&mut self, process: &Process, error: &anyhow::Error) -> Result<()> {
        let has_exited = process.wait(None, Some(Instant::now() + EXIT_DELAY))? == Event::Exited;
        if !has_exited && error.to_string() != self.last_complaint {
            crate::say(format_args!("no dump this time: {error:#}"));
            self.last_complaint = error.to_string();
        }
        Ok(())
    }

    fn print(&mut self, line: &str) {
        self.count += 1;
        self.last_complaint.clear();
        self.unprinted = self.lines.write_all(format!("{line}\n").as_bytes()).err();
    }

    /// Saves a dump as the next of the series, and prints its line.
    pub fn record(&mut self, dump: &[u8]) -> Result<()> {
        self.last_number += 1;
        let file = self.folder.as_ref().map(|folder| folder.join(series::file_name(self.last_number)));
        if let Some(file) = &file {
            output::write_to(Some(file), |out| out.write_all(dump))?;
        }
        let dump = reader::read(dump, reader::Options::default())?;
        let analysis = Analysis::new(&dump);
        if let Some(file) = &self.metrics_file {
            output::write_to(Some(file), |out| openmetrics::write(out, &analysis))?;
        }
        let Metadata { time, process, .. } = dump.metadata();
        let line = summary(
            time.as_deref(),
            &analysis.balance,
            analysis.sharing.shared_bytes,
            process.cgroup.as_ref(),
        );
        self.print(&(line + &file.map(|file| format!("  {}", input::name(&file))).unwrap_or_default()));
        Ok(())
    }
}

/// Makes the folder, and returns the highest number of a dump in it, or in the folder of a process of a tree.
fn prepare(folder: &Path) -> io::Result<u64> {
    fs::create_dir_all(folder)?;
    let entries = fs::read_dir(folder)?.flatten();
    let is_of_process =
        |entry: &fs::DirEntry| entry.file_name().to_str().is_some_and(|it| it.parse::<u32>().is_ok());
    let mut lists =
        Vec::from_iter(entries.filter(is_of_process).flat_map(|entry| series::list(&entry.path())));
    lists.push(series::list(folder)?);
    Ok(lists.iter().filter_map(|list| list.last()?.0).max().unwrap_or(0).into())
}

/// The figure in `top` and its parts, and whichever other figures the process has.
fn summary(time: Option<&str>, balance: &Balance, shared: u64, cgroup: Option<&Cgroup>) -> String {
    let (ledger, part) = (&balance.ledger, |part| balance.part(part).unwrap_or(0));
    let of_heap =
        [("used", ledger.used), ("pinned", ledger.free_pinned), ("releasable", ledger.free_releasable)];
    let others = [
        ("shared_memory", part(Part::SharedMemory)),
        ("file_pages", part(Part::FilePages)),
        ("shared", shared),
        ("lazy_free", balance.lazy_free.iter().sum()),
        ("swap", balance.swap.unwrap_or(0)),
        ("page_tables", balance.page_tables.unwrap_or(0)),
    ];
    let figures = [("resident", balance.resident() - ledger.excess)]
        .into_iter()
        .chain(of_heap.into_iter().filter(|_| balance.is_heap_read || ledger.used > 0))
        .chain([(if balance.is_heap_read { "outside" } else { "anonymous" }, ledger.outside_heap)])
        .chain(others.into_iter().filter(|(_, bytes)| *bytes >= NOTABLE.max(balance.resident() / 20)));
    let mut line = time.unwrap_or("-").to_owned();
    line.extend(figures.map(|(name, bytes)| format!("  {name} {:>9}", Bytes(bytes))));
    line.extend(cgroup.and_then(|it| Some(format!("  cgroup {:>4}", Percent::of(it.usage, it.limit?)))));
    line
}
