//! The call sites, as a table and in the formats that other programs read.

pub mod call_stacks;
mod folded;
mod json;
mod plan;
mod pprof;
mod table;

use std::path::Path;

use anyhow::{Context, Result};
use dfwmalloc_analysis::Ranking;
use dfwmalloc_cli::output;

use super::Report;
pub use json::{Json, json};
pub use table::write;

pub const NO_SITES: &str = "the dump has no call sites: run the program with DFWMALLOC_SITES=1";

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Print the bytes of each call stack, for flame graph tools
    #[arg(long, group = "format")]
    folded: bool,
    /// Write the live and pinned bytes of each call stack as a profile for pprof
    #[arg(long, group = "format")]
    pprof: bool,
    /// Print the sites that are worth moving, as a plan for DFWMALLOC_PLAN
    #[arg(long, group = "format")]
    plan: bool,
    /// Rank the call sites by these bytes [default: pinned, or live if few are pinned]
    #[arg(long, value_name = "BYTES", conflicts_with_all = ["csv", "plan", "openmetrics"])]
    by: Option<By>,
    /// List the call stacks below each function
    #[arg(long, conflicts_with_all = ["json", "csv", "folded", "pprof", "plan", "openmetrics"])]
    pub stacks: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum By {
    /// The free bytes that their blocks keep resident
    Pinned,
    /// The bytes that their blocks hold
    Live,
}

impl Options {
    pub fn ranking(&self) -> Option<Ranking> {
        self.by.map(|by| match by {
            By::Pinned => Ranking::Pinned,
            By::Live => Ranking::Live,
        })
    }

    /// Whether the sites alone are wanted, in a format of their own.
    pub fn exports(&self) -> bool {
        self.folded || self.pprof || self.plan
    }

    pub fn export(&self, report: &Report<'_>, path: Option<&Path>) -> Result<()> {
        let (sites, metadata) = (report.sites.as_ref().context(NO_SITES)?, report.analysis.dump.metadata());
        if self.plan {
            return plan::save(report.analysis, path);
        }
        if self.pprof {
            return pprof::save(sites, metadata, path);
        }
        if self.by.is_none() && sites.ranking == Ranking::Live {
            crate::say("little is pinned, so these are live bytes. `--by pinned` gives the others");
        }
        Ok(output::write_to(path, |out| folded::write(out, sites, metadata))?)
    }
}
