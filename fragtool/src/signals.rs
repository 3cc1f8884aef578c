//! The tool's own signals. They are held back and read from a descriptor, so it needs no handler.

use std::os::fd::BorrowedFd;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};

/// The signals that ask a program to end.
pub const ENDING: [Signal; 4] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

/// Holds signals back. Those that came meanwhile take effect when it is dropped.
pub struct Held {
    /// The mask from before.
    pub previous: SigSet,
}

impl Held {
    pub fn new(signals: &SigSet) -> nix::Result<Self> {
        Ok(Self { previous: signals.thread_swap_mask(SigmaskHow::SIG_BLOCK)? })
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // Setting a mask that was valid before cannot fail.
        let _ = self.previous.thread_set_mask();
    }
}

/// Waits for one of the descriptors and gives the index of the first that is ready, or none at the deadline.
pub fn first_ready(descriptors: &[BorrowedFd], deadline: Option<Instant>) -> nix::Result<Option<usize>> {
    let mut polled: Vec<_> = descriptors.iter().map(|fd| PollFd::new(*fd, PollFlags::POLLIN)).collect();
    loop {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let milliseconds = left.map(|left| left.as_micros().div_ceil(1000));
        let timeout = milliseconds.map_or(PollTimeout::NONE, |ms| ms.try_into().unwrap_or(PollTimeout::MAX));
        match poll(&mut polled, timeout) {
            Ok(0) if milliseconds == Some(0) => return Ok(None),
            Ok(0) | Err(Errno::EINTR) => {}
            Ok(_) => return Ok(polled.iter().position(|fd| fd.any() != Some(false))),
            Err(error) => return Err(error),
        }
    }
}
