//! System calls on files, by descriptor or by name. They leave `errno` alone and are no cancellation points.

use core::ffi::{CStr, c_int};

use super::{Errno, syscall};

/// A number that may name an open file. The program can close it or reuse it at any time, so nothing is closed
/// unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Descriptor(pub c_int);

impl Descriptor {
    pub const STANDARD_ERROR: Self = Self(libc::STDERR_FILENO);

    /// A file that this creates is for our user alone.
    pub fn open(path: &CStr, flags: c_int) -> Result<Self, Errno> {
        let flags = (flags | libc::O_CLOEXEC | libc::O_NOCTTY) as usize;
        // SAFETY: the path ends with a zero.
        unsafe { syscall(libc::SYS_openat, [libc::AT_FDCWD as usize, path.as_ptr() as usize, flags, 0o600]) }
            .map(|number| Self(number as c_int))
    }

    pub fn close(self) {
        // SAFETY: the call takes no memory.
        let _ = unsafe { syscall(libc::SYS_close, [self.0 as usize]) };
    }

    pub fn status(self) -> Result<libc::stat, Errno> {
        status_at(self.0, c"", libc::AT_EMPTY_PATH)
    }

    /// A copy with a number of at least `lowest`, which `exec` closes.
    pub fn duplicate_from(self, lowest: c_int) -> Result<Self, Errno> {
        let arguments = [self.0 as usize, libc::F_DUPFD_CLOEXEC as usize, lowest as usize];
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_fcntl, arguments) }.map(|number| Self(number as c_int))
    }

    pub fn duplicate_onto(self, other: Self) -> Result<(), Errno> {
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_dup2, [self.0 as usize, other.0 as usize]) }.map(drop)
    }

    /// Takes the file's advisory lock, without waiting.
    pub fn try_lock(self) -> Result<(), Errno> {
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_flock, [self.0 as usize, (libc::LOCK_EX | libc::LOCK_NB) as usize]) }
            .map(drop)
    }

    /// Reads until the file ends or the buffer is full. An error after the first bytes counts as the end.
    pub fn read_at(self, offset: usize, buffer: &mut [u8]) -> Result<&mut [u8], Errno> {
        let mut length = 0;
        while let Some(rest @ [_, ..]) = buffer.get_mut(length..) {
            let arguments = [self.0 as usize, rest.as_mut_ptr() as usize, rest.len(), offset + length];
            // SAFETY: the kernel writes at most `rest.len()` bytes.
            match unsafe { syscall(libc::SYS_pread64, arguments) } {
                Ok(count @ 1..) => length += count,
                Err(libc::EINTR) => {}
                Err(errno) if length == 0 => return Err(errno),
                _ => break,
            }
        }
        Ok(buffer.get_mut(..length).unwrap_or_default())
    }

    /// Writes everything. It refuses to pass the limit on file size, for which the kernel would kill the program.
    pub fn write_at(self, mut offset: usize, mut bytes: &[u8]) -> Result<(), Errno> {
        let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        let _ =
            unsafe { syscall(libc::SYS_getrlimit, [libc::RLIMIT_FSIZE as usize, &raw mut limit as usize]) };
        if (offset + bytes.len()) as u64 > limit.rlim_cur {
            return Err(libc::EFBIG);
        }
        while !bytes.is_empty() {
            let arguments = [self.0 as usize, bytes.as_ptr() as usize, bytes.len(), offset];
            // SAFETY: `bytes` is readable.
            match unsafe { syscall(libc::SYS_pwrite64, arguments) } {
                Ok(0) => return Err(libc::ENOSPC),
                Ok(count) => (offset, bytes) = (offset + count, &bytes[count..]),
                Err(libc::EINTR) => {}
                Err(errno) => return Err(errno),
            }
        }
        Ok(())
    }

    /// Returns the address of a new shared mapping, for reading and writing.
    pub fn map(self, offset: usize, length: usize) -> Result<usize, Errno> {
        let (access, flags) = ((libc::PROT_READ | libc::PROT_WRITE) as usize, libc::MAP_SHARED as usize);
        // SAFETY: without MAP_FIXED, mmap replaces nothing.
        unsafe { syscall(libc::SYS_mmap, [0, length, access, flags, self.0 as usize, offset]) }
    }

    pub fn truncate(self, length: usize) -> Result<(), Errno> {
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_ftruncate, [self.0 as usize, length]) }.map(drop)
    }
}

/// The status of a name itself, even if it is a link.
pub fn status_of(path: &CStr) -> Result<libc::stat, Errno> {
    status_at(libc::AT_FDCWD, path, libc::AT_SYMLINK_NOFOLLOW)
}

fn status_at(directory: c_int, path: &CStr, flags: c_int) -> Result<libc::stat, Errno> {
    // SAFETY: zeros are a valid `stat`, which the call overwrites. The path ends with a zero.
    unsafe {
        let mut status: libc::stat = core::mem::zeroed();
        let arguments =
            [directory as usize, path.as_ptr() as usize, &raw mut status as usize, flags as usize];
        syscall(libc::SYS_newfstatat, arguments).map(|_| status)
    }
}

pub fn rename(old: &CStr, new: &CStr) -> Result<(), Errno> {
    // SAFETY: both names end with a zero.
    unsafe { syscall(libc::SYS_rename, [old.as_ptr() as usize, new.as_ptr() as usize]) }.map(drop)
}

/// Writes where a link leads, and returns the length.
pub fn read_link(path: &CStr, buffer: &mut [u8]) -> Result<usize, Errno> {
    // SAFETY: the path ends with a zero, and the kernel writes no more than the buffer has.
    unsafe {
        syscall(libc::SYS_readlink, [path.as_ptr() as usize, buffer.as_mut_ptr() as usize, buffer.len()])
    }
}

/// Writes the working directory and a slash, and returns the length.
pub fn working_directory(buffer: &mut [u8]) -> Result<usize, Errno> {
    // SAFETY: the kernel writes no more than the buffer has.
    let length = unsafe { syscall(libc::SYS_getcwd, [buffer.as_mut_ptr() as usize, buffer.len()]) }?;
    // The length counts the zero at the end.
    buffer[..length].last_mut().into_iter().for_each(|end| *end = b'/');
    Ok(length)
}
