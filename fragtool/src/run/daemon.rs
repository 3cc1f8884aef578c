//! Which of the processes that a program leaves behind is the program, gone into the background.

use std::time::{Duration, Instant};

use nix::unistd::{Pid, getsid};

use crate::capture::beacon;
use crate::process::Process;

/// How long after an exit the choice is made. The process in the middle of a double fork is gone by then.
pub const SETTLING: Duration = Duration::from_millis(200);

/// From now on, orphans among the tool's descendants become its children.
pub fn adopt_orphans() -> nix::Result<()> {
    nix::sys::prctl::set_child_subreaper(true)
}

/// The likeliest daemon among the tool's children: an armed one, in a session of its own, and then the largest.
pub fn find(timeout: Duration) -> Option<Process> {
    let deadline = Instant::now() + timeout;
    let rank = |child: &Process| {
        let size = child.live_thread().ok()?.status.vmrss;
        let is_armed = match beacon::wait_for(child, deadline) {
            Ok(None) => return None,
            // One that the tool may not look into could be armed, and its first dump will say what to do.
            outcome => outcome.is_ok(),
        };
        let is_detached = getsid(Some(Pid::from_raw(child.id() as i32))) != getsid(None);
        Some((is_armed, is_detached, size))
    };
    let children = Process::open(std::process::id()).ok()?.children();
    let ranked = children.filter_map(|child| Some((rank(&child)?, child)));
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, child)| child)
}
