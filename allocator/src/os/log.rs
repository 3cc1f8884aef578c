//! Messages for the user, and stopping on misuse. Nothing here allocates.

use core::fmt::{self, Write};

use crate::base::field::Field;
use crate::os;
use crate::os::log_callback;

/// The debug heap's lines can hold a path.
const LINE_SIZE: usize = if cfg!(feature = "debug") { 1024 } else { 400 };

/// The thread pointer of the last thread that began to report a fatal error.
static REPORTING: Field<usize> = Field::zero();

/// A line under construction. What does not fit is dropped.
struct Line {
    bytes: [u8; LINE_SIZE],
    length: usize,
}

impl Write for Line {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        // The last byte is kept for the line's end.
        let length = text.len().min(self.bytes.len() - 1 - self.length);
        self.bytes[self.length..][..length].copy_from_slice(&text.as_bytes()[..length]);
        self.length += length;
        Ok(())
    }
}

/// Writes bytes to the log.
pub fn write(bytes: &[u8]) {
    if !log_callback::deliver(bytes) {
        os::write_stderr(bytes);
    }
}

/// Writes one line, under the library's name.
pub fn message(text: fmt::Arguments) {
    let mut line = Line { bytes: [b'\n'; LINE_SIZE], length: 0 };
    let _ = write!(line, "dfwmalloc: {text}");
    write(&line.bytes[..=line.length]);
}

static STOPPING_THREAD: Field<usize> = Field::zero();

/// Whether this thread has called [`stop`], maybe under a lock that it will never release.
pub fn is_stopping_thread() -> bool {
    STOPPING_THREAD.get() == os::tls::thread_pointer()
}

/// Whether any thread has begun to report a fatal error.
pub fn is_stopping() -> bool {
    REPORTING.get() != 0
}

/// Writes one line and aborts.
#[cold]
pub fn stop(text: fmt::Arguments) -> ! {
    begin_stop();
    STOPPING_THREAD.set(os::tls::thread_pointer());
    message(text);
    abort()
}

/// Comes before the report of a fatal error. If the callback itself is at fault, the report does without it.
pub fn begin_stop() {
    if REPORTING.get() == os::tls::thread_pointer() {
        log_callback::set_log(None);
    }
    REPORTING.set(os::tls::thread_pointer());
}

pub fn abort() -> ! {
    // SAFETY: `abort` has no preconditions.
    unsafe { libc::abort() }
}

#[cold]
#[inline(never)]
pub fn double_free(address: usize) -> ! {
    stop(format_args!("double free of {address:#x}; run with libdfwmalloc-debug.so to see where"))
}

#[cold]
#[inline(never)]
pub fn invalid_pointer(address: usize) -> ! {
    stop(format_args!("invalid pointer {address:#x}: no allocation starts there"))
}

/// For an address in free memory, which keeps no record of what it held.
#[cold]
#[inline(never)]
pub fn not_allocated(address: usize) -> ! {
    stop(format_args!("double free or invalid pointer: {address:#x} is not allocated"))
}
