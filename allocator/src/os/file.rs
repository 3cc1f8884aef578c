//! Files for `malloc` or a signal handler. The calls go straight to the kernel, so they leave `errno` alone and are no
//! cancellation points.

use core::ffi::{CStr, c_int};

use super::descriptor::{self, Descriptor};
use super::{Errno, PAGE_SIZE, signals, syscall};

/// How long a reader may take nothing before we give up on it.
const PATIENCE_MS: usize = 1000;

/// An open file, closed when dropped.
pub struct File(c_int);

impl File {
    /// A file that this creates is for our user alone.
    pub fn open(path: &CStr, flags: c_int) -> Result<Self, Errno> {
        Descriptor::open(path, flags).map(|descriptor| Self(descriptor.0))
    }

    /// Opens a tool's pipe, if it is a pipe and belongs to our user, and removes its name. The name goes even
    /// if the tool has died.
    pub fn claim_pipe(path: &CStr) -> Option<Self> {
        is_own_pipe(descriptor::status_of(path)).then_some(())?;
        let opened = Self::open(path, libc::O_WRONLY | libc::O_NONBLOCK | libc::O_NOFOLLOW);
        // SAFETY: the path ends with a zero.
        let _ = unsafe { syscall(libc::SYS_unlinkat, [libc::AT_FDCWD as usize, path.as_ptr() as usize]) };
        opened.ok().filter(|pipe| is_own_pipe(Descriptor(pipe.0).status()))
    }

    /// Reads as much as there is from `offset` on.
    pub fn read_at<'a>(&self, offset: u64, buffer: &'a mut [u8]) -> &'a mut [u8] {
        Descriptor(self.0).read_at(offset as usize, buffer).unwrap_or_default()
    }

    /// # Safety
    /// The argument suits the request.
    pub unsafe fn ioctl(&self, request: usize, argument: usize) -> Result<usize, Errno> {
        // SAFETY: the caller's promise.
        unsafe { syscall(libc::SYS_ioctl, [self.0 as usize, request, argument]) }
    }

    /// Writes to a pipe that does not block. See [`send`].
    pub fn send(&self, bytes: &[u8]) -> bool {
        send(self.0, bytes, usize::MAX)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        Descriptor(self.0).close();
    }
}

fn is_own_pipe(status: Result<libc::stat, Errno>) -> bool {
    // SAFETY: the call takes no arguments.
    let user = unsafe { syscall(libc::SYS_geteuid, []) };
    status.is_ok_and(|status| {
        status.st_mode & libc::S_IFMT == libc::S_IFIFO && user == Ok(status.st_uid as usize)
    })
}

/// Maps an empty page with this name, which other processes can see in `/proc/PID/maps`.
pub fn map_named_page(name: &CStr) {
    // SAFETY: the name ends with a zero.
    let create =
        |flags: u32| unsafe { syscall(libc::SYS_memfd_create, [name.as_ptr() as usize, flags as usize]) };
    // Since Linux 6.3 a system may insist on the seal, which older kernels do not know.
    if let Ok(descriptor) =
        create(libc::MFD_CLOEXEC | libc::MFD_NOEXEC_SEAL).or_else(|_| create(libc::MFD_CLOEXEC))
    {
        let _closed_afterwards = File(descriptor as c_int);
        let arguments = [0, PAGE_SIZE, libc::PROT_NONE as usize, libc::MAP_PRIVATE as usize, descriptor, 0];
        // SAFETY: without MAP_FIXED, mmap replaces nothing.
        let _ = unsafe { syscall(libc::SYS_mmap, arguments) };
    }
}

/// Writes to standard error, which may block: a piece is no more than a pipe that is ready takes at once.
pub fn send_to_stderr(bytes: &[u8]) -> bool {
    send(libc::STDERR_FILENO, bytes, libc::PIPE_BUF)
}

/// Writes everything, unless the reader is gone or takes nothing for a second. The caller has blocked the
/// signals that a failed write raises.
fn send(descriptor: c_int, mut bytes: &[u8], piece: usize) -> bool {
    let pending_before = signals::pending();
    while !bytes.is_empty() && becomes_writable(descriptor) {
        let arguments = [descriptor as usize, bytes.as_ptr() as usize, bytes.len().min(piece)];
        // SAFETY: the kernel reads no more than `bytes` has.
        match unsafe { syscall(libc::SYS_write, arguments) } {
            Ok(count @ 1..) => bytes = bytes.get(count..).unwrap_or_default(),
            Err(libc::EAGAIN | libc::EINTR) => {}
            Err(libc::EPIPE) => {
                signals::take_back(libc::SIGPIPE, pending_before);
                break;
            }
            Err(libc::EFBIG) => {
                signals::take_back(libc::SIGXFSZ, pending_before);
                break;
            }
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
