//! Appends lines through a shared mapping, so that the kernel has each at once, however the program ends.
//!
//! The file grows by blank lines, which the records then replace. Writing them reserves the disk space,
//! so a full disk is an error and not a signal.

use core::ffi::CStr;

use dfwmalloc_protocol::trace::{MAX_RECORD, Record};

use super::file::TraceFile;
use crate::os::{self, Errno, PAGE_SIZE};

const WINDOW_SIZE: usize = 64 << 10;
static BLANK_LINES: [u8; PAGE_SIZE] = [b'\n'; PAGE_SIZE];

/// `window_start <= written <= end <= window_start + WINDOW_SIZE` are offsets in the file.
pub struct Output {
    file: TraceFile,
    /// The address of the mapping, or zero.
    window: usize,
    window_start: usize,
    written: usize,
    /// How far the mapping may be written.
    end: usize,
}

impl Output {
    pub fn new(file: TraceFile, header: Record) -> Result<Self, Errno> {
        let mut buffer = [0; MAX_RECORD];
        let text = header.encode(&mut buffer);
        file.descriptor.write_at(0, text)?;
        let mut output = Self { file, window: 0, window_start: 0, written: text.len(), end: text.len() };
        output.advance()?;
        Ok(output)
    }

    /// Always leaves room for a last line.
    pub fn append(&mut self, record: Record, name: &CStr) -> Result<(), Errno> {
        if self.end - self.written < 2 * MAX_RECORD {
            self.file.reopen_if_closed(name)?;
            self.advance()?;
        }
        self.put(record);
        Ok(())
    }

    pub fn close_with(mut self, record: Record, name: &CStr) {
        if self.window != 0 {
            self.put(record);
        } else {
            let mut buffer = [0; MAX_RECORD];
            let text = record.encode(&mut buffer);
            self.written += self.file.descriptor.write_at(self.written, text).map_or(0, |()| text.len());
        }
        self.trim(name);
    }

    /// Removes the blank lines. If that fails they stay, and do no harm.
    pub fn trim(&mut self, name: &CStr) {
        if self.file.reopen_if_closed(name).and_then(|()| self.file.descriptor.truncate(self.written)).is_ok()
        {
            self.end = self.written;
        }
    }

    fn advance(&mut self) -> Result<(), Errno> {
        let start = self.written / PAGE_SIZE * PAGE_SIZE;
        let end = start + WINDOW_SIZE;
        for offset in (self.end..end).step_by(PAGE_SIZE) {
            self.file.descriptor.write_at(offset, &BLANK_LINES[..PAGE_SIZE.min(end - offset)])?;
        }
        // The old window goes first, so that recording needs no more address space than it has.
        self.unmap();
        // If the file was opened again, the old lock has just ended with the old mapping.
        self.file.lock();
        (self.window, self.window_start, self.end) =
            (self.file.descriptor.map(start, WINDOW_SIZE)?, start, end);
        Ok(())
    }

    /// The line is a comment until it is whole, so that a kill leaves no part of an operation.
    fn put(&mut self, record: Record) {
        let mut buffer = [0; MAX_RECORD];
        let text = record.encode(&mut buffer);
        if self.end - self.written < text.len() {
            return;
        }
        let line = (self.window + self.written - self.window_start) as *mut u8;
        // SAFETY: the bytes up to `end` are in the mapping and in the file.
        unsafe {
            line.write_volatile(b'#');
            (1..text.len()).for_each(|index| line.add(index).write_volatile(text[index]));
            line.write_volatile(text[0]);
        }
        self.written += text.len();
    }

    fn unmap(&mut self) {
        if self.window != 0 {
            // SAFETY: the mapping is ours, and the next line ends all writing to it.
            unsafe { os::unmap(self.window..self.window + WINDOW_SIZE) };
            (self.window, self.end) = (0, self.written);
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        self.unmap();
    }
}
