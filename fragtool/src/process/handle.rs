//! A hold on one process that outlives the reuse of its id: to signal it, and to learn of its exit.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open, openat};
use nix::sys::stat::Mode;
use procfs::FromRead;
use procfs::process::Stat;

use crate::signals::first_ready;

/// How often a process is looked at where the kernel cannot announce its exit.
const LOOK_EVERY: Duration = Duration::from_millis(20);

pub enum Handle {
    Pidfd(OwnedFd),
    /// Its folder in `/proc`, before Linux 5.3 or under a seccomp filter. That too stays with the one process.
    Folder(OwnedFd),
}

/// What ended a wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Readable,
    Exited,
    Deadline,
}

/// The kernel's `siginfo` for `SI_TIMER`. The `libc` crate cannot set these fields.
///
/// `exec` resets the handler, and keeps every pending signal but a timer's. Any other would then kill.
#[repr(C)]
struct TimerInfo {
    head: [i32; 6],
    value: u64,
    unused: [u64; 12],
}

impl Handle {
    pub fn open(pid: u32) -> nix::Result<Self> {
        // SAFETY: the call takes no pointer.
        match Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) }) {
            // SAFETY: the descriptor is new, so nothing else owns it.
            Ok(fd) => Ok(Self::Pidfd(unsafe { OwnedFd::from_raw_fd(fd as i32) })),
            Err(error) if is_missing_call(error) => {
                let flags = OFlag::O_PATH | OFlag::O_DIRECTORY | OFlag::O_CLOEXEC;
                open(&*format!("/proc/{pid}"), flags, Mode::empty()).map(Self::Folder)
            }
            Err(error) => Err(error),
        }
    }

    pub fn has_exited(&self) -> bool {
        match self {
            Self::Pidfd(pidfd) => matches!(first_ready(&[pidfd.as_fd()], Some(Instant::now())), Ok(Some(_))),
            Self::Folder(folder) => match read_stat(folder) {
                // A main thread that has ended stays a zombie while the others run.
                Ok(text) => Stat::from_read(&text[..])
                    .is_ok_and(|stat| matches!(stat.state, 'Z' | 'X') && stat.num_threads <= 1),
                Err(error) => matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ENOENT)),
            },
        }
    }

    /// Waits until the descriptor is readable, the process has exited or the deadline has come, in this order.
    pub fn wait(&self, readable: Option<BorrowedFd>, deadline: Option<Instant>) -> nix::Result<Event> {
        let mut descriptors = Vec::from_iter(readable);
        if let Self::Pidfd(pidfd) = self {
            descriptors.push(pidfd.as_fd());
            return Ok(match first_ready(&descriptors, deadline)? {
                Some(0) if readable.is_some() => Event::Readable,
                Some(_) => Event::Exited,
                None => Event::Deadline,
            });
        }
        loop {
            // Asked first, so that what the process wrote before its exit is seen.
            let has_exited = self.has_exited();
            let next_look = Instant::now() + if has_exited { Duration::ZERO } else { LOOK_EVERY };
            let until = deadline.map_or(next_look, |deadline| deadline.min(next_look));
            if first_ready(&descriptors, Some(until))?.is_some() {
                return Ok(Event::Readable);
            } else if has_exited {
                return Ok(Event::Exited);
            } else if Some(until) == deadline {
                return Ok(Event::Deadline);
            }
        }
    }

    /// Sends a signal with a value as a timer does, to one thread or to whichever takes it.
    pub fn signal(&self, pid: u32, thread: Option<u32>, signal: i32, value: u64) -> nix::Result<()> {
        let info = &TimerInfo { head: [signal, 0, libc::SI_TIMER, 0, 0, 0], value, unused: [0; 12] };
        if let (Self::Pidfd(pidfd), None) = (self, thread) {
            // SAFETY: `info` has the 128 bytes of a `siginfo`.
            let sent =
                unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd.as_raw_fd(), signal, info, 0) };
            match Errno::result(sent) {
                Err(error) if is_missing_call(error) => {}
                outcome => return outcome.map(drop),
            }
        }
        // The calls below go by id, which is the process's for as long as it lives.
        if self.has_exited() {
            return Err(Errno::ESRCH);
        }
        // SAFETY: `info` has the 128 bytes of a `siginfo`.
        let sent = unsafe {
            match thread {
                Some(thread) => libc::syscall(libc::SYS_rt_tgsigqueueinfo, pid, thread, signal, info),
                None => libc::syscall(libc::SYS_rt_sigqueueinfo, pid, signal, info),
            }
        };
        Errno::result(sent).map(drop)
    }
}

/// An old kernel says `ENOSYS`, and a container's seccomp filter often `EPERM`.
pub fn is_missing_call(error: Errno) -> bool {
    matches!(error, Errno::ENOSYS | Errno::EPERM)
}

fn read_stat(folder: &OwnedFd) -> io::Result<Vec<u8>> {
    let mut text = Vec::new();
    let file = openat(folder, "stat", OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty())?;
    io::Read::read_to_end(&mut File::from(file), &mut text)?;
    Ok(text)
}
