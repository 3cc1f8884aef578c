//! Writes a plan: the sites that get control blocks of their own on the next run.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use dfwmalloc_analysis::{Analysis, Plan, PlannedSite, frames_at, module_at, split_frame};
use dfwmalloc_cli::display::{Bytes, counted};
use dfwmalloc_cli::output;
use dfwmalloc_program::file_name;
use dfwmalloc_protocol::dump::{Metadata, Module};
use dfwmalloc_protocol::plan::{self, SIGNATURE, VERSION};

use super::{NO_SITES, call_stacks};
use crate::say;

/// The frames that a pool's comment names.
const NAMED_FRAMES: usize = 3;

pub fn save(analysis: &Analysis<'_>, path: Option<&Path>) -> Result<()> {
    let (plan, metadata) = (analysis.plan().context(NO_SITES)?, analysis.dump.metadata());
    ensure!(
        plan.knows_holes || analysis.is_healthy(),
        "the dump does not say who made its holes, as a plan needs: take one with this release's library, or \
         with --no-signal"
    );
    let text = text(&plan, metadata)?;
    plan::Plan::parse(text.as_bytes()).map_err(|error| anyhow!("the plan would not be valid: {error}"))?;
    ensure!(text.len() <= plan::MAX_LENGTH, "the plan would be beyond the limit of 1 MiB");
    output::write_to(path, |out| out.write_all(text.as_bytes()))?;
    plan.omissions.iter().for_each(|reason| say(format_args!("sites were left out, because {reason}")));
    let (pools, saving) = (counted(plan.pools.len() as u64, "pool"), Bytes(plan.saving()));
    match plan.pools.is_empty() {
        true => {
            say("the plan is empty: moving sites would save too little. `report` says what else may help")
        }
        false => say(format_args!("the plan has {pools}, and should save about {saving}")),
    }
    Ok(())
}

fn text(plan: &Plan, metadata: &Metadata) -> Result<String> {
    let (mut out, files) = (String::new(), Files::new(plan, metadata));
    writeln!(out, "{SIGNATURE} {VERSION}")?;
    writeln!(out, "# DFWMALLOC_PLAN=THIS_FILE gives each pool's blocks control blocks of their own.")?;
    writeln!(out, "# A site is: sizes in bytes, then the start of a call stack, innermost frame first.")?;
    for (build_id, name) in &files.names {
        let key = if Some(*build_id) == files.program { "program" } else { "library" };
        writeln!(out, "{key} {name} {build_id}")?;
    }
    for pool in &plan.pools {
        let frames =
            Vec::from_iter(pool.frames.iter().take(NAMED_FRAMES).map(|frame| call_stacks::brief(frame)));
        write!(out, "\n# {}\n# Saves about {}", frames.join(" < "), Bytes(pool.saving))?;
        if let Some(maker) = pool.among {
            write!(out, " of holes left by {}", call_stacks::maker_name(maker, &pool.frames, metadata))?;
        }
        writeln!(out, ".\npool")?;
        pool.sites.iter().try_for_each(|site| write_site(&mut out, site, &files, metadata))?;
    }
    writeln!(out, "\nend")?;
    Ok(out)
}

fn write_site(out: &mut String, site: &PlannedSite, files: &Files<'_>, metadata: &Metadata) -> Result<()> {
    write!(out, "site {}", Vec::from_iter(site.slot_sizes.iter().map(u64::to_string)).join(","))?;
    let mut functions = Vec::new();
    for &address in &site.addresses {
        let module = module_at(address, metadata).context("a frame of the plan lies in no file")?;
        let offset = module.call_offset(address);
        write!(out, " {}+{offset:#x}", files.names[module.build_id.as_str()])?;
        functions
            .extend(frames_at(address, metadata).last().map(|it| call_stacks::brief(split_frame(&it).0)));
    }
    Ok(writeln!(out, "  # {}", functions.join(" < "))?)
}

/// The executable, and the libraries that the plan's frames lie in.
struct Files<'a> {
    /// By build id.
    names: BTreeMap<&'a str, String>,
    program: Option<&'a str>,
}

impl<'a> Files<'a> {
    fn new(plan: &Plan, metadata: &'a Metadata) -> Self {
        let is_library =
            |module: &&Module| file_name(&module.path).split('.').skip(1).any(|part| part == "so");
        let programs = Vec::from_iter(metadata.modules.iter().filter(|module| !is_library(module)));
        // A library may have any name. If two files could be the program, neither is called that.
        let program = programs.first().copied().filter(|it| programs.len() == 1 && it.build_id != "-");
        let addresses = plan.pools.iter().flat_map(|pool| &pool.sites).flat_map(|site| &site.addresses);
        let mut names = BTreeMap::<&str, String>::new();
        for module in program.into_iter().chain(addresses.filter_map(|&address| module_at(address, metadata)))
        {
            let plain = |c: char| if c.is_ascii_graphic() && c != '#' { c } else { '_' };
            let mut name: String = file_name(&module.path).chars().map(plain).collect();
            while name.is_empty() || names.values().any(|taken| *taken == name) {
                name.push('_');
            }
            names.entry(&module.build_id).or_insert(name);
        }
        Self { names, program: program.map(|module| module.build_id.as_str()) }
    }
}
