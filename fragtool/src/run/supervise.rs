//! While the program runs: forward signals, take the series, and wait for the dump at exit.

use std::os::fd::AsFd;
use std::process::{Child, ExitStatus};
use std::thread;
use std::time::Instant;

use anyhow::Result;
use nix::sys::signal::{SigHandler, SigSet, Signal, signal};
use nix::sys::signalfd::{SfdFlags, SignalFd, siginfo};
use nix::unistd::{getpid, getsid};

use crate::capture::pipe::Pipe;
use crate::capture::{self, Options};
use crate::process::Process;
use crate::say;
use crate::series::Series;
use crate::signals::{ENDING, Held, first_ready};
use crate::symbols::Files;

const ALSO_FORWARDED: [Signal; 6] =
    [Signal::SIGUSR1, Signal::SIGUSR2, Signal::SIGALRM, Signal::SIGABRT, Signal::SIGCONT, Signal::SIGWINCH];

/// How the program ended, and the dumps that can stand for its last state.
pub struct Ending {
    pub status: ExitStatus,
    pub at_exit: Result<Option<Vec<u8>>>,
    pub before_signal: Option<Vec<u8>>,
}

pub struct Supervisor<'a> {
    pub signals: SignalFd,
    pub series: Option<&'a mut Series>,
    pub options: Options,
}

/// From now on, the signals to forward arrive through the descriptor.
pub fn take_over_signals() -> Result<(Held, SignalFd)> {
    // If our parent ignored SIGCHLD, the kernel would discard the program's exit status.
    // SAFETY: the default action is no handler.
    unsafe { signal(Signal::SIGCHLD, SigHandler::SigDfl) }?;
    let forwarded: SigSet = ENDING.into_iter().chain(ALSO_FORWARDED).collect();
    Ok((Held::new(&forwarded)?, SignalFd::with_flags(&forwarded, SfdFlags::SFD_CLOEXEC)?))
}

impl Supervisor<'_> {
    pub fn wait(mut self, mut child: Child, exit_pipe: Option<Pipe>) -> Result<Ending> {
        let process = &Process::open(child.id())?;
        let timeout = self.options.timeout;
        thread::scope(|scope| {
            // A thread of its own, because the program waits only a second for its reader.
            let reader = exit_pipe.map(|pipe| {
                scope.spawn(move || match pipe.wait(process, None)? {
                    true => {
                        let files = Files::of(process);
                        capture::complete(pipe.receive(process, Instant::now() + timeout)?, &files).map(Some)
                    }
                    false => Ok(None),
                })
            });
            let before_signal = self.attend(process, reader.is_some())?;
            let at_exit =
                reader.map_or(Ok(None), |it| it.join().unwrap_or_else(|it| std::panic::resume_unwind(it)));
            Ok(Ending { status: child.wait()?, at_exit, before_signal })
        })
    }

    /// Returns when the program has exited, with the dump taken before the last signal that asked it to.
    fn attend(&mut self, process: &Process, wants_last_dump: bool) -> Result<Option<Vec<u8>>> {
        let mut before_signal = None;
        loop {
            let due = self.series.as_ref().map(|series| series.due());
            match first_ready(&[process.as_fd(), self.signals.as_fd()], due)? {
                Some(0) => return Ok(before_signal),
                Some(_) => {
                    let Some(info) = self.signals.read_signal()?.filter(is_for_us_alone) else { continue };
                    // A program that has no handler for the signal dies with no dump.
                    let is_ending = ENDING.iter().any(|signal| *signal as u32 == info.ssi_signo);
                    if wants_last_dump && is_ending {
                        before_signal = capture::gently(process, &self.options).ok();
                    }
                    // This fails if the program has exited, which the next round sees.
                    let _ = process.signal(info.ssi_signo as i32, None);
                }
                None => {
                    let Some(series) = &mut self.series else { continue };
                    let count = series.count();
                    let outcome = series.step(process, &self.options);
                    // The program has outlived the signal, so that dump is no longer the last.
                    before_signal.take_if(|_| series.count() > count);
                    // The program matters more than its series, so it runs on.
                    if let Err(error) = outcome {
                        say(format_args!("the series ends here: {error:#}"));
                        self.series = None;
                    }
                }
            }
        }
    }
}

/// The terminal signals the whole foreground group, the program included. Only its hang-up goes to the
/// session's leader alone.
fn is_for_us_alone(info: &siginfo) -> bool {
    let is_leaders_hang_up = info.ssi_signo == libc::SIGHUP as u32 && getsid(None) == Ok(getpid());
    info.ssi_code != libc::SI_KERNEL || is_leaders_hang_up
}
