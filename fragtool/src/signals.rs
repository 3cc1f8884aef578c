//! The tool's own signals: catching them, holding them back, and waiting.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, SigmaskHow, Signal};
use signal_hook::iterator::backend::SignalDelivery;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

/// The signals that ask a program to end.
pub const ENDING: [Signal; 4] = [Signal::SIGHUP, Signal::SIGINT, Signal::SIGQUIT, Signal::SIGTERM];

/// Caught signals. The descriptor is readable when one has come. Once this is dropped they have no effect, so a late
/// one cannot replace the exit status.
pub struct Signals(SignalDelivery<UnixStream, WithRawSiginfo>);

impl Signals {
    /// Catches these signals, also if the tool was started with them ignored or blocked.
    pub fn catch(signals: impl IntoIterator<Item = i32> + Clone) -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        let delivery = SignalDelivery::with_pipe(reader, writer, WithRawSiginfo, signals.clone())?;
        let mut set = *SigSet::empty().as_ref();
        // SAFETY: the C library initialised the set, and only it adds to it. `SigSet` has no real-time signals.
        let set = unsafe {
            signals.into_iter().for_each(|signal| _ = libc::sigaddset(&mut set, signal));
            SigSet::from_sigset_t_unchecked(set)
        };
        set.thread_unblock()?;
        Ok(Self(delivery))
    }

    /// Those that have come since the last call.
    pub fn take(&mut self) -> Vec<libc::siginfo_t> {
        self.0.pending().collect()
    }
}

impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.get_read().as_fd()
    }
}

/// Holds signals back. Those that came meanwhile take effect when it is dropped.
pub struct Held {
    previous: SigSet,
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
