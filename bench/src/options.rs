//! The command line.

use clap::{Parser, ValueEnum};
use std::path::PathBuf;

const EXAMPLES: &str = "\
Examples:
  dfwmalloc-bench speed -w small,lua -r 5
  dfwmalloc-bench speed -c old=/tmp/old.so,dfwmalloc --clock cpu
  dfwmalloc-bench memory -w survivors -c jemalloc,eager=dfwmalloc:DFWMALLOC_PURGE_DELAY_MS=0";

/// Measures DFWMalloc beside other allocators, and writes Markdown tables, CSV and charts.
#[derive(Debug, Parser)]
#[command(name = "dfwmalloc-bench", version, after_help = EXAMPLES)]
pub struct Options {
    /// Sections to run (see --list) [default: all]
    #[arg(value_name = "SECTION")]
    pub sections: Vec<String>,

    /// Run only these workloads; a trailing * matches any ending
    #[arg(short, long, value_delimiter = ',', value_name = "NAME")]
    pub workloads: Vec<String>,

    /// Replace each section's contenders: [LABEL=]LIBRARY[:VARIABLE=VALUE]...
    ///
    /// LIBRARY is a name from --list or the path of a shared library; `peers` stands for all six peers.
    /// Where no peer takes part, ratios are to the first contender.
    #[arg(short, long, value_delimiter = ',', value_name = "CONTENDER")]
    pub contenders: Vec<String>,

    /// Runs of each workload on each contender [default: by section]
    #[arg(short, long, value_parser = clap::value_parser!(u32).range(0..=1000))]
    pub repeats: Option<u32>,

    /// Add the runs to those saved in the output folder; with -r 0, only make the tables again
    #[arg(long)]
    pub pool: bool,

    /// Multiply each workload's amount of work by this factor
    #[arg(long, default_value_t = 1.0, value_parser = parse_scale)]
    pub scale: f64,

    /// The time that speed tables show; CPU time suffers less from a busy machine
    #[arg(long, value_enum, default_value_t = Clock::Wall)]
    pub clock: Clock,

    /// Stop a run after this many seconds
    #[arg(long, default_value_t = 60, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    pub timeout: u32,

    /// Run this shell command with the id of each process that is about to be weighed
    #[arg(long, value_name = "COMMAND")]
    pub inspect: Option<String>,

    /// Where each section's tables, CSV and chart go [default: target/bench/results]
    #[arg(short, long, value_name = "FOLDER")]
    pub output: Option<PathBuf>,

    /// List sections, contenders and workloads with their commands, and run nothing
    #[arg(long, conflicts_with = "publish")]
    pub list: bool,

    /// Copy the latest charts that a Markdown page shows to its folder, and run nothing
    #[arg(long, value_name = "PAGE")]
    pub publish: Option<PathBuf>,
}

/// Which time of a run counts.
#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Clock {
    /// From start to exit
    Wall,
    /// User and system time of all threads
    Cpu,
}

impl Clock {
    pub(crate) fn metric(self) -> &'static str {
        match self {
            Self::Wall => "wall_s",
            Self::Cpu => "cpu_s",
        }
    }

    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Wall => "Wall time",
            Self::Cpu => "CPU time",
        }
    }
}

fn parse_scale(text: &str) -> Result<f64, String> {
    let scale = text.parse().ok().filter(|scale| (0.001..=100.0).contains(scale));
    scale.ok_or_else(|| "give a number from 0.001 to 100".into())
}

impl Options {
    pub(crate) fn wants_workload(&self, name: &str) -> bool {
        self.workloads.is_empty() || self.workloads.iter().any(|pattern| matches(pattern, name))
    }
}

pub(crate) fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |start| name.starts_with(start))
}
