//! A trace's descriptor, in a program that does not know of it and may close it or reuse its number.

use core::ffi::{CStr, c_int};
use core::mem::{ManuallyDrop, zeroed};

use crate::features::inspect::file::File;
use crate::os::{Errno, syscall};

/// Out of the way of the numbers that programs and shells choose, if the limit on descriptors allows.
const LOWEST_DESCRIPTORS: [usize; 2] = [900, 3];

pub struct TraceFile {
    file: ManuallyDrop<File>,
    /// The device and the inode.
    identity: (u64, u64),
}

impl TraceFile {
    pub fn open(name: &CStr, flags: c_int) -> Result<Self, Errno> {
        let first = File::open(name, flags | libc::O_RDWR | libc::O_NOFOLLOW)?;
        let duplicate = |lowest| {
            // SAFETY: the call takes no memory.
            unsafe { syscall(libc::SYS_fcntl, [first.0 as usize, libc::F_DUPFD_CLOEXEC as usize, lowest]) }
                .ok()
        };
        let file = File(LOWEST_DESCRIPTORS.into_iter().find_map(duplicate).ok_or(libc::EMFILE)? as c_int);
        Ok(Self { identity: identity(status(file.0, c"")?), file: ManuallyDrop::new(file) })
    }

    pub fn has_name(&self, name: &CStr) -> bool {
        status(libc::AT_FDCWD, name).map(identity) == Ok(self.identity)
    }

    fn is_open(&self) -> bool {
        status(self.file.0, c"").map(identity) == Ok(self.identity)
    }

    /// Comes before each later use.
    pub fn reopen_if_closed(&mut self, name: &CStr) -> Result<(), Errno> {
        if !self.is_open() {
            let again = Some(Self::open(name, 0)?).filter(|again| again.identity == self.identity);
            // The old number may be the new one, so it must not be closed.
            core::mem::forget(core::mem::replace(self, again.ok_or(libc::ESTALE)?));
        }
        Ok(())
    }

    /// Marks the file as being written. Returns false if another process has.
    pub fn lock(&self) -> bool {
        let arguments = [self.file.0 as usize, (libc::LOCK_EX | libc::LOCK_NB) as usize];
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_flock, arguments) != Err(libc::EWOULDBLOCK) }
    }

    pub fn read_start<'a>(&self, buffer: &'a mut [u8]) -> &'a [u8] {
        self.file.read_at(0, buffer)
    }

    /// Refuses to pass the limit on file size, for which the kernel would kill the program.
    pub fn write_at(&self, mut offset: usize, mut bytes: &[u8]) -> Result<(), Errno> {
        let mut limit = libc::rlimit { rlim_cur: u64::MAX, rlim_max: 0 };
        // SAFETY: `limit` is writable.
        let _ =
            unsafe { syscall(libc::SYS_getrlimit, [libc::RLIMIT_FSIZE as usize, &raw mut limit as usize]) };
        if (offset + bytes.len()) as u64 > limit.rlim_cur {
            return Err(libc::EFBIG);
        }
        while !bytes.is_empty() {
            let arguments = [self.file.0 as usize, bytes.as_ptr() as usize, bytes.len(), offset];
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

    /// Returns the address of a shared mapping.
    pub fn map(&self, offset: usize, length: usize) -> Result<usize, Errno> {
        let (access, flags) = ((libc::PROT_READ | libc::PROT_WRITE) as usize, libc::MAP_SHARED as usize);
        // SAFETY: without MAP_FIXED, mmap replaces nothing.
        unsafe { syscall(libc::SYS_mmap, [0, length, access, flags, self.file.0 as usize, offset]) }
    }

    pub fn truncate(&self, length: usize) -> Result<(), Errno> {
        // SAFETY: the call takes no memory.
        unsafe { syscall(libc::SYS_ftruncate, [self.file.0 as usize, length]) }.map(drop)
    }
}

impl Drop for TraceFile {
    fn drop(&mut self) {
        if self.is_open() {
            // SAFETY: this is its only drop.
            unsafe { ManuallyDrop::drop(&mut self.file) };
        }
    }
}

/// Whether the name is taken by a folder, a link, a device or the like.
pub fn is_special(name: &CStr) -> bool {
    status(libc::AT_FDCWD, name).is_ok_and(|status| status.st_mode & libc::S_IFMT != libc::S_IFREG)
}

fn identity(status: libc::stat) -> (u64, u64) {
    (status.st_dev, status.st_ino)
}

fn status(descriptor: c_int, name: &CStr) -> Result<libc::stat, Errno> {
    let flags = (libc::AT_EMPTY_PATH | libc::AT_SYMLINK_NOFOLLOW) as usize;
    // SAFETY: zeros are a valid `stat`, which the call overwrites. The name ends with a zero.
    unsafe {
        let mut status: libc::stat = zeroed();
        syscall(
            libc::SYS_newfstatat,
            [descriptor as usize, name.as_ptr() as usize, &raw mut status as usize, flags],
        )
        .map(|_| status)
    }
}
