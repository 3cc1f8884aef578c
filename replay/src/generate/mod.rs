//! Writes traces that no program made.

mod distribution;
mod pattern;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Args, value_parser};
use dfwmalloc_cli::output;
use dfwmalloc_protocol::trace::{Record, SIGNATURE, VERSION};
use fastrand::Rng;

use distribution::Distribution;
use pattern::Pattern;

#[derive(Args)]
#[command(after_help = "A distribution is N, uniform:MIN-MAX, log-uniform:MIN-MAX or exponential:MEAN.")]
pub struct Generate {
    /// How many blocks to allocate; all are freed by the end
    #[arg(long, value_name = "N", default_value_t = 10_000, value_parser = value_parser!(u32).range(1..))]
    blocks: u32,
    /// The distribution of sizes, in bytes
    #[arg(long, value_name = "DISTRIBUTION", default_value = "log-uniform:8-4096")]
    sizes: Distribution,
    /// The distribution of lifetimes, counted in allocations
    #[arg(long, value_name = "DISTRIBUTION", default_value = "exponential:1000")]
    lifetime: Distribution,
    /// The chance that a block is resized and lives on, when its time is up
    #[arg(long, value_name = "PERCENT", default_value_t = 0, value_parser = value_parser!(u8).range(..100))]
    resize: u8,
    /// Write a small stress pattern instead
    #[arg(long, conflicts_with_all = ["blocks", "sizes", "lifetime", "resize"])]
    pattern: Option<Pattern>,
    /// The same seed gives the same trace
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Write to FILE instead of standard output
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
}

impl Generate {
    pub fn run(&self) -> Result<()> {
        let written = output::write_to(self.output.as_deref(), |out| {
            writeln!(out, "# {SIGNATURE} {VERSION}")?;
            let (trace, random) = (&mut Writer(out), &mut Rng::with_seed(self.seed));
            match self.pattern {
                Some(pattern) => pattern.write(trace, random),
                None => self.write_random(trace, random),
            }
        });
        written.context("cannot write the trace")
    }

    fn write_random(&self, trace: &mut Writer, random: &mut Rng) -> io::Result<()> {
        let mut deaths = BinaryHeap::new();
        for now in 0..self.blocks as usize {
            trace.allocate(now, self.sizes.sample(random))?;
            deaths.push(Reverse((now + self.lifetime.sample(random), now)));
            while let Some(&Reverse((_, id))) = deaths.peek().filter(|Reverse((time, _))| *time <= now) {
                deaths.pop();
                if random.u8(..100) < self.resize {
                    trace.resize(id, self.sizes.sample(random))?;
                    deaths.push(Reverse((now + self.lifetime.sample(random), id)));
                } else {
                    trace.free(id)?;
                }
            }
        }
        std::iter::from_fn(|| deaths.pop()).try_for_each(|Reverse((_, id))| trace.free(id))
    }
}

/// Writes the operations of a single thread.
struct Writer<'a>(&'a mut dyn Write);

impl Writer<'_> {
    fn allocate(&mut self, id: usize, size: usize) -> io::Result<()> {
        writeln!(self.0, "{}", Record::Allocate { id, size, thread: 1, align: 1, zeroed: false })
    }

    fn resize(&mut self, id: usize, size: usize) -> io::Result<()> {
        writeln!(self.0, "{}", Record::Resize { id, size, thread: 1, new_id: id })
    }

    fn free(&mut self, id: usize) -> io::Result<()> {
        writeln!(self.0, "{}", Record::Free { id, thread: 1 })
    }
}
