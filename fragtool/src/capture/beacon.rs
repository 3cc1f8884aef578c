//! Whether a process is armed, and if not, why.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use dfwmalloc_protocol::handshake::{self, ARM_VARIABLE, Beacon};

use crate::process::{Mapping, Process};

/// In `prog & dfwmalloc-fragtool $!` the tool may be quicker than the program's loader.
const START_UP: Duration = Duration::from_secs(1);

/// Finds the beacon. A process that is just starting gets a moment to map it.
pub fn find(process: &Process, deadline: Instant) -> Result<Beacon> {
    loop {
        // Asked first: the beacon of a process that has settled is in the map that is read next.
        let may_be_starting = may_be_starting(process) && Instant::now() < deadline;
        let mappings = process.mappings()?;
        if let Some(beacon) = among(&mappings) {
            ensure!(
                beacon.version == handshake::VERSION,
                "the library in {process} speaks version {} of the protocol, and this tool version {}. \
                 Use the dfwmalloc-fragtool that came with that library",
                beacon.version,
                handshake::VERSION
            );
            return Ok(beacon);
        }
        if !may_be_starting {
            return Err(why_missing(process, &mappings));
        }
        std::thread::sleep(Duration::from_millis(5));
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
    values
        .any(|(name, value)| name.as_bytes() == ARM_VARIABLE.to_bytes() && handshake::arms(value.as_bytes()))
}

pub fn why_missing(process: &Process, mappings: &[Mapping]) -> anyhow::Error {
    const RESTART: &str = "Restart it with `dfwmalloc-fragtool run -- PROGRAM`, \
                           or with DFWMALLOC_FRAGTOOL=1 LD_PRELOAD=/path/to/libdfwmalloc-fragtool.so";
    let has_file = |prefix: &str| {
        mappings
            .iter()
            .any(|mapping| mapping.path.rsplit('/').next().is_some_and(|it| it.starts_with(prefix)))
    };
    if mappings.is_empty() {
        anyhow!("{process} has no memory of its own: it is exiting, or is a kernel thread")
    } else if has_file("libdfwmalloc-") && has_variable(process) {
        anyhow!(
            "{process} has the library and DFWMALLOC_FRAGTOOL, but is not armed: it is set-uid, or had \
             its own use for the signal, or could not map the beacon. Use --no-signal"
        )
    } else if has_file("libdfwmalloc-") {
        anyhow!(
            "DFWMALLOC_FRAGTOOL is not set in {process}. Restart it with DFWMALLOC_FRAGTOOL=1, \
             or take a dump with --no-signal"
        )
    } else if has_file("libdfwmalloc.") {
        anyhow!("{process} runs on libdfwmalloc.so, which cannot be inspected. {RESTART}")
    } else {
        anyhow!(
            "the DFWMalloc library is not loaded in {process}. {RESTART}. \
             A program with DFWMalloc linked in needs only DFWMALLOC_FRAGTOOL=1"
        )
    }
}
