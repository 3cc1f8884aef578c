//! A trace's descriptor, in a program that does not know of it and may close it or reuse its number.

use core::ffi::{CStr, c_int};

use crate::os::Errno;
use crate::os::descriptor::{Descriptor, status_of};

/// Out of the way of the numbers that programs and shells choose, if the limit on descriptors allows.
const LOWEST_DESCRIPTORS: [c_int; 2] = [900, 3];

pub struct TraceFile {
    pub descriptor: Descriptor,
    /// The device and the inode.
    identity: (u64, u64),
}

impl TraceFile {
    pub fn open(name: &CStr, flags: c_int) -> Result<Self, Errno> {
        let first = Descriptor::open(name, flags | libc::O_RDWR | libc::O_NOFOLLOW)?;
        let moved = first.status().and_then(|status| {
            let descriptor =
                LOWEST_DESCRIPTORS.into_iter().find_map(|lowest| first.duplicate_from(lowest).ok());
            Ok(Self { descriptor: descriptor.ok_or(libc::EMFILE)?, identity: identity(status) })
        });
        first.close();
        moved
    }

    pub fn has_name(&self, name: &CStr) -> bool {
        status_of(name).map(identity) == Ok(self.identity)
    }

    fn is_open(&self) -> bool {
        self.descriptor.status().map(identity) == Ok(self.identity)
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
        self.descriptor.try_lock() != Err(libc::EWOULDBLOCK)
    }
}

impl Drop for TraceFile {
    fn drop(&mut self) {
        if self.is_open() {
            self.descriptor.close();
        }
    }
}

/// Whether the name is taken by a folder, a link, a device or the like.
pub fn is_special(name: &CStr) -> bool {
    status_of(name).is_ok_and(|status| status.st_mode & libc::S_IFMT != libc::S_IFREG)
}

fn identity(status: libc::stat) -> (u64, u64) {
    (status.st_dev, status.st_ino)
}
