//! Replays a trace on real allocators, each preloaded into child processes of this program.
//!
//! One child is timed. Another stops often to read its resident memory, from which that of a third,
//! which does everything but allocate, is subtracted.

pub mod child;
mod heap;
mod library;
mod memory;

use std::fs::File;
use std::io::{BufWriter, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::Args;
use dfwmalloc_cli::display::Bytes;

use crate::outcome::{Kind, Outcome};
use crate::trace::{Operation, Summary};
use child::{Job, Mode, Reading};
pub use library::Library;

const MAX_THREADS: u16 = 256;

/// How real allocators run a trace.
#[derive(Args)]
pub struct Load {
    /// Run N copies of the trace at once, each on a thread of its own
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=MAX_THREADS.into()))]
    threads: u16,
    /// Run one copy, and give each recorded thread a thread of its own (they share beyond 256)
    #[arg(long, conflicts_with = "threads")]
    recorded_threads: bool,
    /// Time N passes over the trace, and report the mean
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    repeat: u32,
}

impl Load {
    /// Whether this is one pass on one thread.
    pub fn is_plain(&self) -> bool {
        self.threads == 1 && self.repeat == 1 && !self.recorded_threads
    }
}

/// The operations of a trace, in a nameless file for the children to read.
pub struct Spool(BufWriter<File>);

impl Spool {
    const ADVICE: &str = "cannot store the operations: set TMPDIR to a folder with room";

    pub fn new() -> Result<Self> {
        Ok(Self(BufWriter::new(tempfile::tempfile().context(Self::ADVICE)?)))
    }

    pub fn push(&mut self, operation: &Operation) -> Result<()> {
        self.0.write_all(bytemuck::bytes_of(operation)).context(Self::ADVICE)
    }
}

/// A trace that is ready to run on any allocator.
pub struct Runner {
    operations: File,
    job: Job,
    peak_payload: u64,
    /// The resident memory of a child that never allocates.
    baseline: u64,
}

impl Runner {
    pub fn new(spool: Spool, summary: &Summary, load: &Load) -> Result<Self> {
        let peak_payload = summary.payload.peak() * u64::from(load.threads);
        let available = memory::available()?;
        ensure!(
            peak_payload < available,
            "the replay would touch {}, and {} of memory is available: use fewer threads, or --policy",
            Bytes(peak_payload),
            Bytes(available)
        );
        let job = Job {
            mode: Mode::Idle,
            preload: None,
            operations: summary.operations,
            blocks: summary.blocks,
            copies: load.threads.into(),
            threads_a_copy: if load.recorded_threads { summary.threads.min(MAX_THREADS.into()) } else { 1 },
            passes: load.repeat,
            stride: summary.payload.stride(),
            peak_after: summary.peak_after,
        };
        let operations = spool.0.into_inner().context(Spool::ADVICE)?;
        let mut runner = Self { operations, job, peak_payload, baseline: 0 };
        runner.baseline = runner.run(&Library::glibc(), Mode::Idle)?.peak;
        Ok(runner)
    }

    /// The seconds that one pass takes.
    pub fn time(&self, library: &Library) -> Result<f64> {
        Ok(self.run(library, Mode::Time)?.seconds / f64::from(self.job.passes))
    }

    pub fn measure(&self, library: &Library) -> Result<Outcome> {
        let reading = self.run(library, Mode::Memory)?;
        let curve = reading.resident.iter().map(|bytes| bytes.saturating_sub(self.baseline)).collect();
        // A small payload can fit pages that the baseline has too. It is resident all the same.
        let peak_heap = reading.peak.saturating_sub(self.baseline).max(self.peak_payload);
        let outcome = Outcome {
            peak_payload: self.peak_payload,
            seconds: Some(self.time(library)?),
            ..Outcome::new(&library.name, Kind::Allocator)
        };
        Ok(outcome.with_heap(peak_heap, reading.usable, curve))
    }

    fn run(&self, library: &Library, mode: Mode) -> Result<Reading> {
        let job = Job { mode, preload: library.preload.clone(), ..self.job };
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["internal-child", &serde_json::to_string(&job)?]).env_remove("DFWMALLOC_TRACE");
        library.preload_into(&mut command);
        let output = command.stdin(self.operations.try_clone()?).stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "the replay on {} failed ({})", library.name, output.status);
        // An allocator may print statistics of its own.
        let mut lines = output.stdout.split(|&byte| byte == b'\n');
        let reading = lines.find_map(|line| serde_json::from_slice(line).ok());
        reading.with_context(|| format!("the replay on {} ended without a result", library.name))
    }
}
