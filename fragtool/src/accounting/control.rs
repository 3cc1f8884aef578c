//! How a process on DFWMalloc can be made to give memory back, so that the report advises only what would work.

use std::time::{Duration, Instant};

use dfwmalloc_protocol::dump::Accounting;

use crate::capture::ask::Obstacle;
use crate::capture::{beacon, readiness};
use crate::process::Process;

const SETTINGS: [&str; 2] = ["DFWMALLOC_BACKGROUND", "DFWMALLOC_PURGE_DELAY_MS"];
/// Long enough to outlast the moments in which the C library blocks all signals.
const PATIENCE: Duration = Duration::from_millis(200);

pub fn add(accounting: &mut Accounting, process: &Process, has_answered: bool) {
    let value = |name| process.variable(name).filter(|value| (1..=20).contains(&value.len()));
    accounting.settings = SETTINGS.iter().filter_map(|&name| Some((name.into(), value(name)?))).collect();
    accounting.trim_refused = if has_answered { None } else { why_trim_refuses(process) };
}

/// Sends nothing.
fn why_trim_refuses(process: &Process) -> Option<String> {
    let Some(beacon) = beacon::among(&process.mappings().ok()?) else {
        return Some("the process is not armed".into());
    };
    let pid = nix::unistd::Pid::from_raw(process.id() as i32);
    if nix::sys::signal::kill(pid, None) == Err(nix::errno::Errno::EPERM) {
        return Some(format!("no permission to signal {process}"));
    }
    let refusal = readiness::check(process, beacon, Instant::now() + PATIENCE).err()?;
    refusal.downcast::<Obstacle>().ok().map(|obstacle| obstacle.why)
}
