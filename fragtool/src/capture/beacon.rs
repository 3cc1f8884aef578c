//! Whether a process is armed, and if not, why.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use dfwmalloc_protocol::handshake::{self, ARM_VARIABLE, Beacon, VERSION};

use crate::process::{Mapping, Process};

/// In `prog & dfwmalloc-fragtool $!` the tool may be quicker than the program's loader.
const START_UP: Duration = Duration::from_secs(1);
/// With `sudo`, a script or `run` in front of the program, `$!` is the id of one of its ancestors.
const WRAPPER_DEPTH: usize = 4;

/// The beacon of a process that this tool can talk to.
pub fn require(process: &Process, deadline: Instant) -> Result<Beacon> {
    match wait_for(process, deadline)? {
        (Some(beacon), _) if beacon.version == VERSION => Ok(beacon),
        (Some(Beacon { version, .. }), _) => bail!(
            "the library in {process} speaks version {version} of the protocol, and this tool version {VERSION}. \
             Use the dfwmalloc-fragtool that came with that library"
        ),
        (None, mappings) if !has_library(&mappings) && !super::has_description(process, deadline) => {
            Err(why_no_library(process, &mappings))
        }
        (None, _) if has_variable(process) => bail!(
            "{process} has the library and DFWMALLOC_FRAGTOOL, but is not armed: it is set-uid, or had its own \
             use for the signal, or could not map the beacon. Take a dump with --no-signal"
        ),
        (None, _) => bail!(
            "DFWMALLOC_FRAGTOOL is not set in {process}, or is empty or 0. Restart it with DFWMALLOC_FRAGTOOL=1, \
             or take a dump with --no-signal"
        ),
    }
}

/// The beacon, if there is one, and the mappings. A process that is just starting gets a moment to map it.
pub fn wait_for(process: &Process, deadline: Instant) -> Result<(Option<Beacon>, Vec<Mapping>)> {
    loop {
        // Asked first: the beacon of a process that has settled is in the map that is read next.
        let may_be_starting = may_be_starting(process) && Instant::now() < deadline;
        let mappings = process.mappings()?;
        match among(&mappings) {
            None if may_be_starting => std::thread::sleep(Duration::from_millis(5)),
            beacon => return Ok((beacon, mappings)),
        }
    }
}

pub fn among(mappings: &[Mapping]) -> Option<Beacon> {
    mappings.iter().find_map(|mapping| Beacon::from_path(&mapping.path))
}

fn may_be_starting(process: &Process) -> bool {
    let is_running = || process.live_thread().is_ok_and(|thread| matches!(thread.state(), 'R' | 'D'));
    process.age().is_some_and(|age| age < START_UP) && (is_running() || has_variable(process))
}

fn has_variable(process: &Process) -> bool {
    let environment = process.read("environ").unwrap_or_default();
    let mut values = environment.split('\0').filter_map(|entry| entry.split_once('='));
    values.any(|(name, value)| name == ARM_VARIABLE && handshake::arms(value.as_bytes()))
}

/// Whether one of the libraries that can be inspected is loaded under its own name.
pub fn has_library(mappings: &[Mapping]) -> bool {
    has_file(mappings, "libdfwmalloc-")
}

fn has_file(mappings: &[Mapping], prefix: &str) -> bool {
    mappings
        .iter()
        .any(|mapping| mapping.path.rsplit('/').next().is_some_and(|name| name.starts_with(prefix)))
}

/// The error for a process in which no heap to inspect was found.
pub fn why_no_library(process: &Process, mappings: &[Mapping]) -> anyhow::Error {
    const RESTART: &str = "Restart it with `dfwmalloc-fragtool run -- PROGRAM`, \
                           or with DFWMALLOC_FRAGTOOL=1 LD_PRELOAD=/path/to/libdfwmalloc-fragtool.so";
    if mappings.is_empty() {
        anyhow!("{process} has no memory of its own: it is exiting, or is a kernel thread")
    } else if has_library(mappings) {
        anyhow!(
            "the library in {process} has no description of its heap: that was overwritten, or it is exiting"
        )
    } else if has_file(mappings, "libdfwmalloc.") {
        anyhow!("{process} runs on libdfwmalloc.so, which cannot be inspected. {RESTART}")
    } else if let Some(started) = armed_descendant(process, WRAPPER_DEPTH) {
        anyhow!(
            "the DFWMalloc library is not loaded in {process}, but in {started}, which it started. Give that id"
        )
    } else {
        anyhow!("the DFWMalloc library is not loaded in {process}. {RESTART}")
    }
}

fn armed_descendant(process: &Process, depth: usize) -> Option<Process> {
    let depth = depth.checked_sub(1)?;
    process.children().find_map(|child| match among(&child.mappings().unwrap_or_default()) {
        Some(_) => Some(child),
        None => armed_descendant(&child, depth),
    })
}
