//! The main job: one trace on several contenders.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use dfwmalloc_cli::{input, output};

use crate::outcome::Outcome;
use crate::policy::{Model, Policy};
use crate::real::{Library, Load, Runner, Spool};
use crate::trace::{self, MAX_SIZE, Summary};
use crate::{chart, table};

#[derive(Args)]
pub struct Compare {
    /// A trace from DFWMALLOC_TRACE or in the malloc-lab format; `-` is standard input
    #[arg(required = true)]
    trace: Option<PathBuf>,
    /// Replay on a real allocator: glibc, dfwmalloc, dfwmalloc-VARIANT or any .so file (repeatable)
    #[arg(long = "allocator", value_name = "LIB")]
    allocators: Vec<String>,
    /// Replay on a model (repeatable). With no contender named, all but `tiny` run
    #[arg(long = "policy", value_name = "NAME", value_delimiter = ',')]
    policies: Vec<Policy>,
    /// The size of the `tiny` policy's heap
    #[arg(long, value_name = "BYTES", default_value_t = 4096, value_parser = clap::value_parser!(u64).range(3..=MAX_SIZE))]
    tiny_heap: u64,
    /// Print a JSON array instead of the table
    #[arg(long)]
    json: bool,
    /// Also draw the payload and each heap over the operations
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Real allocators")]
    load: Load,
}

impl Compare {
    pub fn run(&self) -> Result<()> {
        let path = self.trace.as_deref().expect("clap requires a trace");
        ensure!(
            !self.allocators.is_empty() || self.load.is_plain(),
            "--threads, --recorded-threads and --repeat apply to real allocators: add --allocator"
        );
        output::protect(&[path], self.svg.as_deref())?;
        let (summary, mut outcomes) = self.replay(path)?;
        if let Some(file) = &self.svg {
            let perfect_fit = outcomes.remove(0);
            let chart = chart::draw(&input::name(path), &summary, &perfect_fit, &outcomes);
            output::write_to(Some(file), |out| writeln!(out, "{chart}")).context("cannot write the chart")?;
            if file == Path::new("-") {
                return Ok(());
            }
        }
        let printed = output::write_to(None, |out| match self.json {
            true => writeln!(out, "{}", serde_json::to_string_pretty(&outcomes)?),
            false => table::write(out, &outcomes),
        });
        printed.context("cannot print the results")
    }

    /// The models to run. The chart's own perfect fit comes first.
    fn policies(&self) -> impl Iterator<Item = Policy> {
        let none_named = self.policies.is_empty() && self.allocators.is_empty();
        let usual =
            Policy::value_variants().iter().filter(move |&&policy| none_named && policy != Policy::Tiny);
        self.svg.as_ref().map(|_| Policy::PerfectFit).into_iter().chain(usual.chain(&self.policies).copied())
    }

    fn replay(&self, path: &Path) -> Result<(Summary, Vec<Outcome>)> {
        let libraries = self.allocators.iter().map(|name| Library::find(name)).collect::<Result<Vec<_>>>()?;
        let mut spool = (!libraries.is_empty()).then(Spool::new).transpose()?;
        let mut models: Vec<_> = self.policies().map(|policy| Model::new(policy, self.tiny_heap)).collect();
        let summary = trace::read(path, |operation, line| {
            models.iter_mut().for_each(|model| model.apply(operation, line));
            spool.iter_mut().try_for_each(|spool| spool.push(operation))
        })?;
        let mut outcomes: Vec<_> = models.into_iter().map(Model::finish).collect();
        if let Some(spool) = spool {
            let runner = Runner::new(spool, &summary, &self.load)?;
            for library in &libraries {
                outcomes.push(runner.measure(library)?);
            }
        }
        Ok((summary, outcomes))
    }
}
