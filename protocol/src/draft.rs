//! A dump that can still take more lines.

use std::fmt::Display;
use std::io::Read;

use crate::dump::Dump;
use crate::reader;
use crate::writer::{VERSION_LINE, Writer};

const END: &str = "# end: ";

/// The text of a dump, without its `# end` line. By default, that is only the version line.
pub struct Draft {
    text: Vec<u8>,
    rows: u64,
}

impl Default for Draft {
    fn default() -> Self {
        Self { text: VERSION_LINE.into(), rows: 0 }
    }
}

impl Draft {
    /// Reopens a whole dump, if it is one. Its bytes may come from another process, and may go to a terminal.
    pub fn reopen(mut text: Vec<u8>) -> Option<Self> {
        let is_text =
            str::from_utf8(&text).is_ok_and(|text| !text.contains(|c: char| c.is_control() && c != '\n'));
        let rows = take_end_line(&mut text).filter(|_| is_text && text.starts_with(VERSION_LINE))?;
        Some(Self { text, rows })
    }

    /// Adds the `#` lines and rows that `write` writes.
    pub fn append(&mut self, write: impl FnOnce(&mut Writer)) {
        let (mut buffer, mut unwanted) = (vec![0; 64 << 10], VERSION_LINE.len());
        let mut sink = |bytes: &[u8]| {
            self.text.extend_from_slice(&bytes[std::mem::take(&mut unwanted)..]);
            true
        };
        let mut writer = Writer::new(&mut buffer, &mut sink);
        write(&mut writer);
        writer.finish();
        self.rows += take_end_line(&mut self.text).expect("a writer ends with that line");
    }

    /// Adds the line `# key: text`.
    pub fn note(&mut self, key: &str, text: &str) {
        self.append(|writer| _ = writer.note(key).text(text.as_bytes()));
    }

    /// Adds whole `#` lines.
    pub fn notes(&mut self, lines: impl Display) {
        self.text.extend(lines.to_string().bytes());
    }

    /// Whether it has any row.
    pub fn has_rows(&self) -> bool {
        self.rows > 0
    }

    /// What it says so far.
    pub fn parse(&self) -> Result<Dump, reader::Error> {
        reader::read(self.text.chain(self.end_line().as_bytes()), reader::Options::default())
    }

    /// The whole dump.
    pub fn finish(mut self) -> Vec<u8> {
        self.notes(self.end_line());
        self.text
    }

    fn end_line(&self) -> String {
        format!("{END}{}\n", self.rows)
    }
}

/// Removes the `# end` line, and returns its count of rows.
fn take_end_line(text: &mut Vec<u8>) -> Option<u64> {
    let line = text.strip_suffix(b"\n")?.rsplit(|byte| *byte == b'\n').next()?;
    let rows = str::from_utf8(line).ok()?.strip_prefix(END)?.parse::<u32>().ok()?;
    text.truncate(text.len() - line.len() - 1);
    Some(rows.into())
}
