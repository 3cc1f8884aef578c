//! The processes below one, and those that may share its pages.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use dfwmalloc_protocol::dump::{Accounting, Descendants, Family};

use crate::process::Process;

/// A tree has at most so many processes.
pub const MOST_PROCESSES: usize = 4096;

/// A process in a tree.
#[derive(Clone, Copy)]
pub struct Relative {
    pub pid: u32,
    pub parent: u32,
    /// 1 for a child of the root.
    pub depth: usize,
}

/// All processes below `root`, each before its own children, but for this tool. Only their ids are kept, because each
/// open process takes a file descriptor. The list ends at the limit.
pub fn descendants(root: &Process) -> Vec<Relative> {
    let below = |parent: &Process, depth| {
        let mut children = Vec::from_iter(parent.children().map(|child| child.id()));
        children.sort_unstable_by(|a, b| b.cmp(a));
        Vec::from_iter(children.into_iter().map(|pid| Relative { pid, parent: parent.id(), depth }))
    };
    let (mut all, mut waiting) = (Vec::new(), below(root, 1));
    let mut seen = HashSet::from([root.id(), std::process::id()]);
    while let Some(next) = waiting.pop().filter(|_| all.len() < MOST_PROCESSES) {
        if seen.insert(next.pid) {
            waiting.extend(Process::open(next.pid).iter().flat_map(|it| below(it, next.depth + 1)));
            all.push(next);
        }
    }
    all
}

pub fn add(accounting: &mut Accounting, process: &Process) {
    let below = descendants(process);
    let sizes = Vec::from_iter(below.iter().filter_map(|it| Some((resident(it.pid)?, it.pid))));
    accounting.descendants = sizes.iter().max().map(|&(largest_bytes, largest)| Descendants {
        count: sizes.len() as u64,
        largest: largest.into(),
        largest_bytes,
    });
    accounting.family = family(process);
}

/// The processes that were forked from the same start of a program, if there are others.
pub fn family(process: &Process) -> Option<Family> {
    let program = program_of(process.id())?;
    let is_kin = |pid: &u32| program_of(*pid) == Some(program);
    let ancestors = std::iter::successors(Some(process.id()), |&pid| parent_of(pid).filter(is_kin));
    let root = ancestors.take(MOST_PROCESSES).last().unwrap_or(process.id());
    let others = descendants(&Process::open(root).ok()?);
    let count = 1 + others.iter().filter(|it| is_kin(&it.pid)).count() as u64;
    (count > 1).then_some(Family { root: root.into(), count })
}

/// What `fork` keeps and `exec` changes: the executable, and the random start of the main thread's stack.
fn program_of(pid: u32) -> Option<(u64, u64)> {
    let executable = fs::metadata(format!("/proc/{pid}/exe")).ok()?;
    Some((executable.ino(), stat(pid)?.startstack))
}

fn parent_of(pid: u32) -> Option<u32> {
    Some(stat(pid)?.ppid.unsigned_abs())
}

fn stat(pid: u32) -> Option<procfs::process::Stat> {
    procfs::process::Process::new(pid as i32).ok()?.stat().ok()
}

/// The figure that `top` shows. `None` for a process that has ended.
pub fn resident(pid: u32) -> Option<u64> {
    Some(Process::open(pid).ok()?.live_thread().ok()?.status.vmrss? * 1024)
}
