//! Whether the signal would reach our handler, and nothing else.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use dfwmalloc_protocol::handshake::{Beacon, HANDLER_MASK};

use super::ask::Obstacle;
use crate::process::{Process, Thread};

/// The C library blocks all signals for a moment, as in `pthread_create`.
const BRIEF_BLOCK: Duration = Duration::from_millis(100);
/// One for the pipe, and one for each file in `/proc` in turn.
const DESCRIPTORS_NEEDED: usize = 2;

/// Succeeds once the signal can be sent. While the handler serves another tool, waits for that to end.
pub fn check(process: &Process, beacon: Beacon, deadline: Instant) -> Result<()> {
    let bit = 1u64.checked_shl(u32::from(beacon.signal).wrapping_sub(1)).unwrap_or(0);
    let signal = format!("signal {} (SIGRTMIN+5)", beacon.signal);
    let mut patience = Instant::now() + BRIEF_BLOCK;
    loop {
        let main = process.live_thread()?;
        check_process(process, &main, bit, &signal)?;
        let (open, blocking): (Vec<_>, Vec<_>) =
            process.threads().partition(|thread| thread.signals("SigBlk").is_some_and(|set| set & bit == 0));
        if open.iter().any(|thread| may_take_by_sigwait(thread, bit)) {
            bail!(Obstacle::new(
                format!("{process} waits for {signal} in sigwait, and would take it for its own"),
                "Leave that signal out of the sets that the program blocks and waits for",
            ));
        }
        if !open.is_empty() {
            return check_descriptors(process, &main);
        }
        if blocking.iter().any(|thread| thread.signals("SigBlk").is_some_and(is_handlers_mask)) {
            patience = Instant::now() + BRIEF_BLOCK;
        } else if Instant::now() >= patience.min(deadline) {
            let why = format!("{signal} is blocked in every thread of {process}");
            bail!(Obstacle::new(why, "Have the program unblock it in one thread"));
        }
        super::ask::pause_before_retry(process, deadline)?;
    }
}

/// The handler's mask is added to the one that it interrupts.
fn is_handlers_mask(blocked: u64) -> bool {
    blocked & HANDLER_MASK == HANDLER_MASK && blocked & 1 << (libc::SIGSEGV - 1) == 0
}

fn check_process(process: &Process, thread: &Thread, bit: u64, signal: &str) -> Result<(), Obstacle> {
    const SECCOMP_STRICT: u64 = 1;
    let (why, remedy) = if thread.state() == 'T' {
        (format!("{process} is stopped"), "Continue it with `kill -CONT`")
    } else if thread.state() == 't' {
        (format!("{process} is stopped in a debugger"), "Let it continue")
    } else if thread.signals("SigCgt").is_none_or(|caught| caught & bit == 0) {
        (
            format!("{process} has reset or ignores {signal}"),
            "Have the program leave that signal's handler alone",
        )
    } else if thread.number("Seccomp", 0) == Some(SECCOMP_STRICT) {
        (format!("{process} is in seccomp's strict mode"), "Run it without that mode")
    } else {
        return Ok(());
    };
    Err(Obstacle::new(why, remedy))
}

/// A thread in `sigwait` shows the signals that it waits for as unblocked. If its set cannot be read,
/// ours may be among them.
fn may_take_by_sigwait(thread: &Thread, bit: u64) -> bool {
    let Ok(call) = fs::read_to_string(thread.folder.join("syscall")) else {
        return fs::read_to_string(thread.folder.join("wchan")).is_ok_and(|it| it.contains("sigtimedwait"));
    };
    let mut words = call.split(' ');
    if words.next().and_then(|number| number.parse().ok()) != Some(libc::SYS_rt_sigtimedwait) {
        return false;
    }
    let mut read_set = || {
        let address = u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok()?;
        let mut set = [0; 8];
        File::open(thread.folder.join("mem")).ok()?.read_exact_at(&mut set, address).ok()?;
        Some(u64::from_ne_bytes(set))
    };
    read_set().is_none_or(|set| set & bit != 0)
}

fn check_descriptors(process: &Process, thread: &Thread) -> Result<()> {
    let free = || {
        let limits = fs::read_to_string(thread.folder.join("limits")).ok()?;
        let line = limits.lines().find_map(|line| line.strip_prefix("Max open files"))?;
        let limit: usize = line.split_whitespace().next()?.parse().ok()?;
        let entries = fs::read_dir(thread.folder.join("fd")).ok()?.flatten();
        let numbers = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<usize>().ok());
        Some(limit.saturating_sub(numbers.filter(|number| *number < limit).count()))
    };
    if free().is_some_and(|free| free < DESCRIPTORS_NEEDED) {
        let why = format!("{process} has too few free file descriptors to answer");
        bail!(Obstacle::new(why, "Raise its limit with `prlimit --nofile`"));
    }
    Ok(())
}
