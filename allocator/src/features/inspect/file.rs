//! Files for a signal handler. The calls go straight to the kernel, so they leave `errno` alone and are no
//! cancellation points.

use core::ffi::{CStr, c_int};

use crate::os::{Errno, syscall};

/// How long a reader may take nothing before we give up on it.
const PATIENCE_MS: usize = 1000;

/// An open file, closed when dropped.
pub struct File(pub c_int);

impl File {
    /// A file that this creates is for our user alone.
    pub fn open(path: &CStr, flags: c_int) -> Result<Self, Errno> {
        let flags = flags | libc::O_CLOEXEC | libc::O_NOCTTY;
        // SAFETY: the path ends with a zero.
        unsafe {
            syscall(
                libc::SYS_openat,
                [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags as usize, 0o600],
            )
        }
        .map(|descriptor| Self(descriptor as c_int))
    }

    /// Opens a tool's pipe, if it is a pipe and belongs to our user, and removes its name. The name goes even
    /// if the tool has died.
    pub fn claim_pipe(path: &CStr) -> Option<Self> {
        is_own_pipe(libc::AT_FDCWD, path, libc::AT_SYMLINK_NOFOLLOW).then_some(())?;
        let opened = Self::open(path, libc::O_WRONLY | libc::O_NONBLOCK | libc::O_NOFOLLOW);
        // SAFETY: the path ends with a zero.
        let _ = unsafe { syscall(libc::SYS_unlinkat, [libc::AT_FDCWD as usize, path.as_ptr() as usize]) };
        opened.ok().filter(|pipe| is_own_pipe(pipe.0, c"", libc::AT_EMPTY_PATH))
    }

    /// Reads as much as there is from `offset` on.
    pub fn read_at<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> &'a mut [u8] {
        let mut length = 0;
        while let Some(rest @ [_, ..]) = buffer.get_mut(length..) {
            let arguments =
                [self.0 as usize, rest.as_mut_ptr() as usize, rest.len(), offset as usize + length];
            // SAFETY: the kernel writes at most `rest.len()` bytes.
            match unsafe { syscall(libc::SYS_pread64, arguments) } {
                Ok(count @ 1..) => length += count,
                Err(libc::EINTR) => {}
                _ => break,
            }
        }
        buffer.get_mut(..length).unwrap_or_default()
    }

    /// Writes to a pipe that does not block. See [`send`].
    pub fn send(&self, bytes: &[u8]) -> bool {
        send(self.0, bytes, usize::MAX)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        // SAFETY: the descriptor is ours.
        let _ = unsafe { syscall(libc::SYS_close, [self.0 as usize]) };
    }
}

fn is_own_pipe(directory: c_int, path: &CStr, flags: c_int) -> bool {
    // SAFETY: `stat` holds only integers; the kernel fills it, and reads the path up to its zero.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        let arguments =
            [directory as usize, path.as_ptr() as usize, &raw mut status as usize, flags as usize];
        syscall(libc::SYS_newfstatat, arguments).is_ok()
            && status.st_mode & libc::S_IFMT == libc::S_IFIFO
            && syscall(libc::SYS_geteuid, []) == Ok(status.st_uid as usize)
    }
}

/// Writes to standard error, which may block: a piece is no more than a pipe that is ready takes at once.
pub fn send_to_stderr(bytes: &[u8]) -> bool {
    send(libc::STDERR_FILENO, bytes, libc::PIPE_BUF)
}

/// Writes everything, unless the reader is gone or takes nothing for a second. The caller has blocked the
/// signals that a failed write raises.
fn send(descriptor: c_int, mut bytes: &[u8], piece: usize) -> bool {
    let pending_before = pending_signals();
    while !bytes.is_empty() && becomes_writable(descriptor) {
        let arguments = [descriptor as usize, bytes.as_ptr() as usize, bytes.len().min(piece)];
        // SAFETY: the kernel reads no more than `bytes` has.
        match unsafe { syscall(libc::SYS_write, arguments) } {
            Ok(count @ 1..) => bytes = bytes.get(count..).unwrap_or_default(),
            Err(libc::EAGAIN | libc::EINTR) => {}
            Err(libc::EPIPE) => return discard(libc::SIGPIPE, pending_before),
            Err(libc::EFBIG) => return discard(libc::SIGXFSZ, pending_before),
            _ => break,
        }
    }
    bytes.is_empty()
}

/// Also true if a write would fail at once.
fn becomes_writable(descriptor: c_int) -> bool {
    let mut polled = libc::pollfd { fd: descriptor, events: libc::POLLOUT, revents: 0 };
    // SAFETY: there is one `pollfd`.
    unsafe { syscall(libc::SYS_poll, [&raw mut polled as usize, 1, PATIENCE_MS]) == Ok(1) }
}

fn pending_signals() -> u64 {
    let mut set = 0u64;
    // SAFETY: the kernel's signal set has eight bytes.
    let _ = unsafe { syscall(libc::SYS_rt_sigpending, [&raw mut set as usize, 8]) };
    set
}

/// Takes back the signal that a failed write raised, unless it merged with one of the program's. Returns false.
fn discard(signal: c_int, pending_before: u64) -> bool {
    let (set, at_once) = (1u64 << (signal - 1), libc::timespec { tv_sec: 0, tv_nsec: 0 });
    if pending_before & set == 0 {
        let arguments = [&raw const set as usize, 0, &raw const at_once as usize, 8];
        // SAFETY: the kernel reads the set and the time.
        let _ = unsafe { syscall(libc::SYS_rt_sigtimedwait, arguments) };
    }
    false
}
