//! The code whose live bytes grew.

use std::io::{self, Write};

use dfwmalloc_analysis::{FunctionGrowth, Growth, SitesGrowth, Verdict};
use dfwmalloc_cli::display::{Bytes, SignedBytes};
use serde::Serialize;

use super::Comparison;
use super::text::{write_line, write_rest};
use crate::report::call_stacks;

/// A function is listed if it has one part in so many of the first one's growth.
const LEAST_SHARE: i64 = 100;

pub fn write(out: &mut dyn Write, comparison: &Comparison<'_>) -> io::Result<()> {
    let may_leak = comparison.history.difference.findings.contains(&Verdict::LiveDataGrew);
    let Some(growth) = &comparison.history.sites else {
        // Only our own library records call stacks.
        let can_sample = comparison.last.dump.metadata().allocator().is_none_or(|it| it == "DFWMalloc");
        if may_leak && can_sample {
            writeln!(out, "\nTo learn which code holds more, take both dumps with DFWMALLOC_SITES=1.")?;
        }
        return Ok(());
    };
    // Unless the heap as a whole grew, growth within the error is only the sample's noise.
    let most = growth.functions.first().map_or(0, |function| function.live.bytes());
    let matters =
        |it: &&FunctionGrowth| it.live.bytes() >= most / LEAST_SHARE && (may_leak || it.live.is_certain());
    let functions = Vec::from_iter(growth.functions.iter().filter(matters));
    if functions.is_empty() {
        let finer = "No sampled site grew. A lower DFWMALLOC_SITES_RATE shows smaller changes.";
        return if may_leak { writeln!(out, "\n{finer}") } else { Ok(()) };
    }
    writeln!(out)?;
    write_line(out, "Site that grew", ["live", "error", "now holds"], None)?;
    for (rank, function) in (1..).zip(&functions).take(comparison.top) {
        let name = call_stacks::heading(rank, function.sites.len());
        let remark = (!function.live.is_certain()).then(|| "within the error".into());
        write_line(out, &name, cells(&function.live), remark)?;
        if !comparison.stacks || function.sites.len() > 1 {
            call_stacks::write_brief(out, &function.frames, 0)?;
        }
        if comparison.stacks {
            write_call_stacks(out, function, growth, comparison.top)?;
        }
    }
    write_rest(out, functions.len(), comparison.top, "grew")
}

fn cells(live: &Growth) -> [String; 3] {
    [
        SignedBytes(live.bytes()).to_string(),
        format!("±{}", Bytes(live.margin())),
        Bytes(live.after.bytes).to_string(),
    ]
}

fn write_call_stacks(
    out: &mut dyn Write,
    function: &FunctionGrowth,
    all: &SitesGrowth,
    top: usize,
) -> io::Result<()> {
    let count = function.sites.len();
    for (number, site) in (1..).zip(function.sites.iter().map(|&index| &all.sites[index])).take(top) {
        let [growth, error, _] = cells(&site.live);
        let heading = (count > 1).then(|| format!("Call stack {number} of {count}, {growth} {error}:"));
        call_stacks::write_whole(out, heading, &site.frames)?;
    }
    Ok(())
}

/// Keys at the top level of the comparison.
#[derive(Default, Serialize)]
pub struct Json<'a> {
    sites: Vec<GrowthJson<'a>>,
    functions: Vec<GrowthJson<'a>>,
}

#[derive(Serialize)]
struct GrowthJson<'a> {
    frames: &'a [String],
    live_growth: i64,
    live_growth_margin: u64,
    live_bytes: u64,
}

pub fn json<'a>(comparison: &'a Comparison<'_>) -> Json<'a> {
    let entry = |frames, live: Growth| GrowthJson {
        frames,
        live_growth: live.bytes(),
        live_growth_margin: live.margin(),
        live_bytes: live.after.bytes,
    };
    comparison.history.sites.as_ref().map_or_else(Json::default, |growth| Json {
        sites: growth.sites.iter().map(|site| entry(&site.frames, site.live)).collect(),
        functions: growth.functions.iter().map(|function| entry(&function.frames, function.live)).collect(),
    })
}
