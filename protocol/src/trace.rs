//! The allocation trace, version 1: one operation a line, written without allocating.
//!
//! ```text
//! # dfwmalloc-trace 1
//! # pid: 4242
//! a ID SIZE THREAD [ALIGN]
//! c ID SIZE THREAD [ALIGN]
//! r ID SIZE THREAD NEW_ID
//! f ID THREAD
//! ```

use core::fmt::{self, Write};

/// The first line is `# SIGNATURE VERSION`.
pub const SIGNATURE: &str = "dfwmalloc-trace";
/// The version that this crate writes.
pub const VERSION: u64 = 1;
/// The key of the line that names the process that allocated blocks before the trace began.
pub const INHERITS_FROM: &str = "inherits_from";
/// The key of the line that says why recording ended before the program did.
pub const STOPPED: &str = "stopped";
/// The alignment that goes without saying.
pub const PLAIN_ALIGN: usize = 16;
/// No record is longer than this, in bytes.
pub const MAX_RECORD: usize = 128;

/// One entry of a trace. A block's id is its address.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "the fields are those of the format above")]
pub enum Record {
    /// The lines that open the file.
    Header { pid: u32, inherits_from: Option<u32> },
    /// A new block.
    Allocate { id: usize, size: usize, thread: u32, align: usize, zeroed: bool },
    /// A block changed its size, and perhaps its address.
    Resize { id: usize, size: usize, thread: u32, new_id: usize },
    /// The end of a block.
    Free { id: usize, thread: u32 },
    /// The file could not grow, for this `errno`.
    Stopped { errno: i32 },
}

impl Record {
    /// The text of the record, with its line end.
    pub fn encode(self, buffer: &mut [u8; MAX_RECORD]) -> &[u8] {
        let mut text = Text { buffer, length: 0 };
        // Cannot fail: the widest record fits the buffer.
        let _ = writeln!(text, "{self}");
        &text.buffer[..text.length]
    }
}

impl fmt::Display for Record {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Header { pid, inherits_from } => {
                write!(out, "# {SIGNATURE} {VERSION}\n# pid: {pid}")?;
                inherits_from.map_or(Ok(()), |parent| write!(out, "\n# {INHERITS_FROM}: {parent}"))
            }
            Self::Allocate { id, size, thread, align, zeroed } => {
                write!(out, "{} {id:#x} {size} {thread}", if zeroed { 'c' } else { 'a' })?;
                if align > PLAIN_ALIGN { write!(out, " {align}") } else { Ok(()) }
            }
            Self::Resize { id, size, thread, new_id } => write!(out, "r {id:#x} {size} {thread} {new_id:#x}"),
            Self::Free { id, thread } => write!(out, "f {id:#x} {thread}"),
            Self::Stopped { errno } => write!(out, "# {STOPPED}: errno {errno}"),
        }
    }
}

/// The process that wrote a trace which starts with these bytes, or `None` if it is no trace.
pub fn writer_of(start: &[u8]) -> Option<u32> {
    let mut lines = start.split(|&byte| byte == b'\n').map(|line| str::from_utf8(line).unwrap_or_default());
    lines.next()?.strip_prefix("# ")?.strip_prefix(SIGNATURE)?;
    lines.next()?.strip_prefix("# pid: ")?.parse().ok()
}

struct Text<'a> {
    buffer: &'a mut [u8; MAX_RECORD],
    length: usize,
}

impl Write for Text<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let end = self.length + text.len();
        self.buffer.get_mut(self.length..end).ok_or(fmt::Error)?.copy_from_slice(text.as_bytes());
        self.length = end;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_widest_record_fits() {
        let (most, mut buffer) = (usize::MAX, [0; MAX_RECORD]);
        let record =
            Record::Allocate { id: most, size: most, thread: u32::MAX, align: 1 << 63, zeroed: true };
        let expected = b"c 0xffffffffffffffff 18446744073709551615 4294967295 9223372036854775808\n";
        assert_eq!(record.encode(&mut buffer), expected);
    }

    #[test]
    fn a_header_names_its_writer() {
        let mut buffer = [0; MAX_RECORD];
        assert_eq!(writer_of(Record::Header { pid: 7, inherits_from: Some(6) }.encode(&mut buffer)), Some(7));
        assert_eq!(writer_of(b"# dfwmalloc-dump 1\n# pid: 7\n"), None);
    }
}
