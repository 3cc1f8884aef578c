//! With `sudo`, a script or `run` in front of a program, `$!` is the id of one of its ancestors.

use std::fs;

use super::beacon;
use crate::accounting::relatives;
use crate::process::Process;

const DEPTH: usize = 4;
/// Only so many processes of each generation are looked at.
const BREADTH: usize = 16;
/// A process with more anonymous memory than this, in KiB, does work of its own.
const LARGEST_WRAPPER: u64 = 4 << 10;

/// A sentence that points to the process that the user probably meant.
pub fn hint(process: &Process) -> Option<String> {
    let below = nearest_descendants(process);
    let is_armed = |it: &Process| beacon::among(&it.mappings().unwrap_or_default()).is_some();
    if let Some(started) = below.iter().find(|it| is_armed(it)).filter(|_| !is_armed(process)) {
        return Some(format!(
            "the DFWMalloc library is not loaded in {process}, but in {started}, which it started. Give that id"
        ));
    }
    let (own_name, own_size) = name_and_size(process)?;
    let others = below.iter().filter_map(|it| Some((it, name_and_size(it)?)));
    let others = others.filter(|(_, (name, _))| *name != own_name);
    let (started, (name, _)) = others.max_by_key(|(_, (_, size))| *size)?;
    // Workers that only change their titles are no other program.
    let program = |it: &Process| fs::read_link(format!("/proc/{}/exe", it.id())).ok();
    let is_other_program = program(process).is_none_or(|own| Some(own) != program(started));
    (own_size <= LARGEST_WRAPPER && is_other_program).then(|| {
        format!("{process} ({own_name}) looks like a wrapper. It started {started} ({name}); for that, give its id")
    })
}

fn name_and_size(process: &Process) -> Option<(String, u64)> {
    let status = process.live_thread().ok()?.status;
    Some((status.name, status.rssanon?))
}

/// Children first, then their children, and so on.
fn nearest_descendants(process: &Process) -> Vec<Process> {
    let all = relatives::descendants(process);
    let generation = |depth| all.iter().filter(move |it| it.depth == depth).take(BREADTH);
    (1..=DEPTH).flat_map(generation).flat_map(|it| Process::open(it.pid)).collect()
}
