//! Whether a process is armed, and if not, why.

use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use dfwmalloc_program::{Area, file_name};
use dfwmalloc_protocol::handshake::{self, ARM_VARIABLE, Beacon, VERSION};

use crate::process::Process;

/// In `prog & dfwmalloc-fragtool $!` the tool may be quicker than the program's loader.
const START_UP: Duration = Duration::from_secs(1);

/// The beacon of a process that this tool can talk to.
pub fn require(process: &Process, deadline: Instant) -> Result<Beacon> {
    let Some(beacon) = wait_for(process, deadline)? else { bail!(why_no_beacon(process)?) };
    check_version(process, beacon).map(|()| beacon)
}

pub fn check_version(process: &Process, Beacon { version, .. }: Beacon) -> Result<()> {
    ensure!(
        version == VERSION,
        "the library in {process} speaks version {version} of the protocol, and this tool version {VERSION}. \
         Use the dfwmalloc-fragtool that came with that library"
    );
    Ok(())
}

/// The beacon, if there is one. A process that is just starting gets a moment to map it.
pub fn wait_for(process: &Process, deadline: Instant) -> Result<Option<Beacon>> {
    loop {
        // Asked first: the beacon of a process that has settled is in the map that is read next.
        let may_be_starting = may_be_starting(process) && Instant::now() < deadline;
        match among(&process.mappings()?) {
            None if may_be_starting => std::thread::sleep(Duration::from_millis(5)),
            beacon => return Ok(beacon),
        }
    }
}

pub fn among(mappings: &[Area]) -> Option<Beacon> {
    mappings.iter().find_map(|mapping| Beacon::from_path(&mapping.path))
}

fn may_be_starting(process: &Process) -> bool {
    let is_running = || process.live_thread().is_ok_and(|thread| matches!(thread.state(), 'R' | 'D'));
    process.age().is_some_and(|age| age < START_UP) && (is_running() || has_variable(process))
}

fn has_variable(process: &Process) -> bool {
    process.variable(ARM_VARIABLE).is_some_and(|value| handshake::arms(value.as_bytes()))
}

/// Why a process has no beacon, although it has a library that can answer the signal.
pub fn why_unarmed(process: &Process) -> Option<String> {
    has_file(&process.mappings().ok()?, "libdfwmalloc-").then(|| match has_variable(process) {
        true => format!(
            "{process} has the library and DFWMALLOC_FRAGTOOL, but is not armed: it is set-uid, or had its own \
             use for the signal, or could not map the beacon"
        ),
        false => format!("DFWMALLOC_FRAGTOOL is not set in {process}, or is empty or 0"),
    })
}

fn has_file(mappings: &[Area], prefix: &str) -> bool {
    mappings.iter().any(|mapping| file_name(&mapping.path).starts_with(prefix))
}

fn why_no_beacon(process: &Process) -> Result<String> {
    const RESTART: &str = "restart it with `dfwmalloc-fragtool run -- PROGRAM`, \
                           or with DFWMALLOC_FRAGTOOL=1 LD_PRELOAD=/path/to/libdfwmalloc-fragtool.so";
    let mappings = process.mappings()?;
    Ok(if mappings.is_empty() {
        format!("{process} has no memory of its own: it is exiting, or is a kernel thread")
    } else if let Some(why) = why_unarmed(process) {
        format!("{why}. For it to take requests, {RESTART}")
    } else if has_file(&mappings, "libdfwmalloc.") {
        format!("{process} runs on libdfwmalloc.so, which takes no requests. For that, {RESTART}")
    } else {
        let hint = super::wrapper::hint(process).map(|hint| format!("\nNote: {hint}")).unwrap_or_default();
        format!(
            "the DFWMalloc library is not loaded in {process}, and this tool injects nothing into a process. \
             `dfwmalloc-fragtool report {}` says what malloc_trim would return, and how to call it. \
             Or {RESTART}{hint}",
            process.id()
        )
    })
}
