//! While the program runs: forward signals, take the series, and follow the program into the background.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use libc::{
    SIGABRT, SIGALRM, SIGCHLD, SIGCONT, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGWINCH,
};
use nix::sys::signal::SigSet;
use nix::unistd::{getpid, getsid};

use super::at_exit::ExitDump;
use super::{daemon, inherited};
use crate::capture::{self, Options};
use crate::process::Process;
use crate::say;
use crate::series::Series;
use crate::signals::{ENDING, Held, Signals, first_ready};

/// These and the real-time signals would end the tool, or mean something to the program alone.
const ALSO_FORWARDED: [i32; 14] = [
    SIGUSR1,
    SIGUSR2,
    SIGALRM,
    SIGABRT,
    SIGCONT,
    SIGWINCH,
    libc::SIGVTALRM,
    libc::SIGPROF,
    libc::SIGIO,
    libc::SIGPWR,
    libc::SIGSTKFLT,
    libc::SIGPIPE,
    libc::SIGXFSZ,
    libc::SIGURG,
];
/// How often the tool looks for signals if it cannot wait for them.
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// How the program ended, and the dumps that can stand for its last state.
pub struct Ending {
    pub status: ExitStatus,
    pub at_exit: Result<Option<Vec<u8>>>,
    pub before_signal: Option<Vec<u8>>,
}

/// Once the program has started, nothing fails: a fault of the tool must not leave it without its parent.
pub struct Supervisor<'a> {
    signals: Signals,
    series: Option<&'a mut Series>,
    exit_dump: Option<ExitDump>,
    options: Options,
    /// The child that the tool stands in for. Its id is its own until the tool reaps it.
    pid: u32,
    /// The same child, if dumps are to be taken.
    process: Option<Arc<Process>>,
    is_daemon: bool,
    was_asked_to_end: bool,
    /// The dump taken before the last signal that asked it to end.
    before_signal: Option<Vec<u8>>,
}

impl<'a> Supervisor<'a> {
    pub fn new(series: Option<&'a mut Series>, options: Options) -> Result<Self> {
        if let Some(Err(error)) = series.is_some().then(daemon::adopt_orphans) {
            say(format_args!("a daemon cannot be followed here: prctl(PR_SET_CHILD_SUBREAPER): {error}"));
        }
        let real_time = libc::SIGRTMIN()..=libc::SIGRTMAX();
        let forwarded = ENDING.map(|signal| signal as i32).into_iter().chain(ALSO_FORWARDED).chain(real_time);
        let signals = Signals::catch(forwarded.chain([SIGCHLD]))?;
        Ok(Self {
            signals,
            series,
            exit_dump: None,
            options,
            pid: 0,
            process: None,
            is_daemon: false,
            was_asked_to_end: false,
            before_signal: None,
        })
    }

    pub fn expect(&mut self, exit_dump: ExitDump) {
        self.exit_dump = Some(exit_dump);
    }

    /// Starts the program, and returns its id.
    pub fn start(&mut self, command: &mut Command) -> io::Result<u32> {
        inherited::pass_on(command);
        // The child must not run the tool's handlers, nor the reader see its dump before it knows the child.
        let _held = Held::new(&SigSet::all())?;
        let awaited = self.exit_dump.as_ref().map(ExitDump::awaited);
        self.pid = command.spawn()?.id();
        if self.series.is_some() || awaited.is_some() {
            let process = Process::open(self.pid).map(Arc::new);
            self.process =
                process.map_err(|error| say(format_args!("no dumps can be taken: {error:#}"))).ok();
        }
        if let Some(mut awaited) = awaited {
            *awaited = self.process.clone();
        }
        Ok(self.pid)
    }

    /// Waits for the program, and for the daemon that it becomes. The status is the program's.
    pub fn wait(mut self) -> Ending {
        let status = self.attend();
        let mut last_status = status;
        while last_status.is_some_and(|status| status.success()) && self.follow_daemon() {
            last_status = self.attend();
            match last_status {
                Some(status) => say(format_args!("process {} ended ({status})", self.pid)),
                None => say(format_args!("the series ends here, and process {} runs on", self.pid)),
            }
        }
        // The dump of the process that started a daemon would be out of place in the daemon's series.
        let has_series = self.series.as_ref().is_some_and(|series| series.count() > 0);
        let at_exit = self.exit_dump.as_mut().and_then(ExitDump::finish);
        let at_exit = at_exit.filter(|(pid, _)| *pid == self.pid || !has_series).map(|(_, dump)| dump);
        Ending {
            status: status.unwrap_or_default(),
            at_exit: at_exit.transpose(),
            before_signal: self.before_signal.take(),
        }
    }

    /// Returns the child's status when it has exited, or none when a daemon is left to run on.
    fn attend(&mut self) -> Option<ExitStatus> {
        loop {
            let signals = self.signals.take();
            // Orphans are reaped too, as `init` would.
            while let Ok(Some((pid, status))) = reap() {
                if pid == self.pid {
                    self.was_asked_to_end |= signals.iter().any(asks_to_end);
                    return Some(status);
                }
            }
            for signal in signals.iter().filter(|signal| signal.si_signo != SIGCHLD) {
                // A daemon has left the terminal so as to outlive it.
                let is_from_terminal = signal.si_code == libc::SI_KERNEL && asks_to_end(signal);
                if self.is_daemon && (is_from_terminal || signal.si_signo == SIGHUP) {
                    return None;
                }
                self.forward(signal);
            }
            let due = self.series.as_ref().filter(|_| self.process.is_some()).map(|series| series.due());
            if due.is_some_and(|due| due <= Instant::now()) {
                self.take_dump();
            } else if first_ready(&[self.signals.as_fd()], due).is_err() {
                std::thread::sleep(LOOK_EVERY);
            }
        }
    }

    fn forward(&mut self, signal: &libc::siginfo_t) {
        self.was_asked_to_end |= asks_to_end(signal);
        if !is_meant_for(self.pid, signal) {
            return;
        }
        // A program that has no handler for the signal dies with no dump.
        let is_ending = ENDING.iter().any(|ending| *ending as i32 == signal.si_signo);
        if let Some(process) = self.process.as_ref().filter(|_| is_ending && self.exit_dump.is_some()) {
            self.before_signal = capture::gently(process, &self.options).ok();
        }
        // SAFETY: the call takes no pointer.
        if unsafe { libc::kill(self.pid as i32, signal.si_signo) } != 0 {
            let error = io::Error::last_os_error();
            say(format_args!("cannot forward signal {} to process {}: {error}", signal.si_signo, self.pid));
        }
    }

    fn take_dump(&mut self) {
        let (Some(series), Some(process)) = (&mut self.series, &self.process) else { return };
        let count = series.count();
        let outcome = series.step(process, &self.options);
        // The program has outlived the signal, so that dump is no longer the last.
        self.before_signal.take_if(|_| series.count() > count);
        // The program matters more than its series, so it runs on.
        if let Err(error) = outcome {
            say(format_args!("the series ends here: {error:#}"));
            self.series = None;
        }
    }

    /// Turns to the daemon that the child has left behind, if there is one and a series to take of it.
    fn follow_daemon(&mut self) -> bool {
        let has_no_children = || reap().is_err();
        if self.series.is_none() || self.was_asked_to_end || has_no_children() {
            return false;
        }
        std::thread::sleep(daemon::SETTLING);
        let Some(daemon) = daemon::find(self.options.timeout) else { return false };
        say(format_args!(
            "process {} has exited and left {daemon} running, which the series now follows. Ctrl-C ends the \
             series alone",
            self.pid
        ));
        (self.pid, self.is_daemon, self.before_signal) = (daemon.id(), true, None);
        self.process = Some(Arc::new(daemon));
        if let Some(exit_dump) = &self.exit_dump {
            *exit_dump.awaited() = self.process.clone();
        }
        true
    }
}

/// A child that has exited, if there is one. It is an error if there are no children at all.
fn reap() -> io::Result<Option<(u32, ExitStatus)>> {
    let mut status = 0;
    // SAFETY: the call writes one `int`. That of `nix` fails for a child that a real-time signal has killed.
    match unsafe { libc::waitpid(-1, &mut status, libc::WNOHANG) } {
        ..0 => Err(io::Error::last_os_error()),
        0 => Ok(None),
        pid => Ok(Some((pid.unsigned_abs(), ExitStatus::from_raw(status)))),
    }
}

fn asks_to_end(signal: &libc::siginfo_t) -> bool {
    matches!(signal.si_signo, SIGINT | SIGQUIT | SIGTERM)
}

/// Whether the child would have got the signal without the tool, and has not got it already.
fn is_meant_for(child: u32, signal: &libc::siginfo_t) -> bool {
    match (signal.si_code, signal.si_signo) {
        // The terminal signals the whole foreground group. Only its hang-up goes to the session's leader alone.
        (libc::SI_KERNEL, SIGHUP | SIGCONT) => getsid(None) == Ok(getpid()),
        (libc::SI_KERNEL, SIGINT | SIGQUIT | SIGWINCH) => false,
        // A write of the tool's that fails raises `SIGPIPE` or `SIGXFSZ` with the tool as the sender.
        (libc::SI_USER | libc::SI_QUEUE | libc::SI_TKILL, _) => {
            // SAFETY: a signal with one of these codes has a sender.
            ![child, std::process::id()].contains(&unsafe { signal.si_pid() }.unsigned_abs())
        }
        _ => true,
    }
}
