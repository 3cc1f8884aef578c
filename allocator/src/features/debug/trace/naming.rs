//! Which process gets which file. Nothing is ever overwritten.

use core::ffi::CStr;
use core::fmt::{self, Write};
use core::ops::Deref;

use dfwmalloc_protocol::trace::{MAX_RECORD, writer_of};

use super::file::{TraceFile, is_special};
use crate::os::probe::parent_id;
use crate::os::{self, Errno, descriptor};

pub const NOT_A_TRACE: Errno = libc::EEXIST;
/// How often to try for the plain name while other processes are moving it.
const ATTEMPTS: usize = 8;

/// A zero follows the first `length` bytes.
pub struct Path {
    bytes: [u8; libc::PATH_MAX as usize],
    length: usize,
}

impl Path {
    pub const EMPTY: Self = Self { bytes: [0; libc::PATH_MAX as usize], length: 0 };

    /// A relative path is fixed now, because the program may change its directory.
    pub fn set_absolute(&mut self, path: &[u8]) -> Result<(), Errno> {
        if !path.starts_with(b"/") {
            self.length = descriptor::working_directory(&mut self.bytes)?;
        }
        self.push(path)
    }

    fn set(&mut self, other: &Self) -> Result<(), Errno> {
        self.length = 0;
        self.push(other.to_bytes())
    }

    fn push(&mut self, more: &[u8]) -> Result<(), Errno> {
        let end = self.length + more.len();
        *self.bytes.get_mut(end).ok_or(libc::ENAMETOOLONG)? = 0;
        self.bytes[self.length..end].copy_from_slice(more);
        self.length = end;
        Ok(())
    }
}

impl Write for Path {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes()).map_err(|_| fmt::Error)
    }
}

impl Deref for Path {
    type Target = CStr;

    fn deref(&self) -> &CStr {
        CStr::from_bytes_until_nul(&self.bytes).unwrap_or_default()
    }
}

/// Gives a starting program an empty file, and sets `name`: to `wanted`, unless another process has that.
pub fn claim(wanted: &Path, name: &mut Path) -> Result<TraceFile, Errno> {
    let pid = os::process_id();
    for _ in 0..ATTEMPTS {
        if is_special(wanted) {
            return Err(NOT_A_TRACE);
        }
        let file = match TraceFile::open(wanted, libc::O_CREAT) {
            // The program that started this one ran as another user.
            Err(libc::EACCES) => break,
            other => other?,
        };
        let is_free = file.lock();
        if !file.has_name(wanted) {
            continue;
        }
        let mut buffer = [0; MAX_RECORD];
        let start = file.descriptor.read_at(0, &mut buffer)?;
        match writer_of(start) {
            // A parent holds no lock while it is in `exec`.
            Some(writer) if writer == pid || (is_free && writer != parent_id()) => {
                create_beside(wanted, writer, name)?;
                descriptor::rename(wanted, name)?;
            }
            None if is_free && start.is_empty() => return name.set(wanted).map(|()| file),
            None if is_free => return Err(NOT_A_TRACE),
            _ => break,
        }
    }
    create_beside(wanted, pid, name)
}

/// Creates the first of `WANTED.PID`, `WANTED.PID.2` and so on that does not exist, and sets `name` to it.
pub fn create_beside(wanted: &Path, pid: u32, name: &mut Path) -> Result<TraceFile, Errno> {
    let mut number = 1u64;
    loop {
        name.set(wanted)?;
        let suffix = if number == 1 { write!(name, ".{pid}") } else { write!(name, ".{pid}.{number}") };
        suffix.map_err(|_| libc::ENAMETOOLONG)?;
        match TraceFile::open(name, libc::O_CREAT | libc::O_EXCL) {
            Err(libc::EEXIST) => number += 1,
            other => return other,
        }
    }
}
