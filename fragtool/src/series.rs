//! Dumps at a steady pace: a file and a line for each.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use dfwmalloc_analysis::Analysis;
use dfwmalloc_cli::display::Bytes;
use dfwmalloc_cli::{input, output, series};
use dfwmalloc_protocol::reader;

use crate::capture::{self, Options};
use crate::process::{Event, Process};
use crate::report::openmetrics;

/// A process loses its memory a moment before the kernel reports its exit.
const EXIT_DELAY: Duration = Duration::from_millis(200);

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
        // Where dumps take longer than the interval, leave the process half of its time.
        self.due = (self.due + self.every).max(Instant::now() + started.elapsed().min(self.every));
        match taken {
            Ok(dump) => return self.record(&dump),
            Err(_) if process.wait(None, Some(Instant::now() + EXIT_DELAY))? == Event::Exited => {}
            Err(error) if error.to_string() == self.last_complaint => {}
            Err(error) => {
                crate::say(format_args!("no dump this time: {error:#}"));
                self.last_complaint = error.to_string();
            }
        }
        Ok(())
    }

    /// Saves a dump as the next of the series, and prints its line.
    pub fn record(&mut self, dump: &[u8]) -> Result<()> {
        self.last_number += 1;
        let file = self.folder.as_ref().map(|folder| folder.join(series::file_name(self.last_number)));
        if let Some(file) = &file {
            output::write_to(Some(file), |out| out.write_all(dump))?;
        }
        self.count += 1;
        self.last_complaint.clear();
        let dump = reader::read(dump, reader::Options::default())?;
        let analysis = Analysis::new(&dump);
        if let Some(file) = &self.metrics_file {
            output::write_to(Some(file), |out| openmetrics::write(out, &analysis))?;
        }
        let line =
            summary(&analysis) + &file.map(|file| format!("  {}", input::name(&file))).unwrap_or_default();
        self.unprinted = self.lines.write_all(format!("{line}\n").as_bytes()).err();
        Ok(())
    }
}

/// Makes the folder, and returns the highest number of a dump in it.
fn prepare(folder: &Path) -> io::Result<u64> {
    fs::create_dir_all(folder)?;
    Ok(series::list(folder)?.last().and_then(|&(number, _)| number).unwrap_or(0).into())
}

fn summary(&Analysis { dump, ledger, .. }: &Analysis<'_>) -> String {
    format!(
        "{}  resident {:>9}  used {:>9}  pinned {:>9}  releasable {:>9}",
        dump.metadata().time.as_deref().unwrap_or("-"),
        Bytes(dump.metadata().rss_anon.unwrap_or(ledger.total())),
        Bytes(ledger.used),
        Bytes(ledger.free_pinned),
        Bytes(ledger.free_releasable),
    )
}
