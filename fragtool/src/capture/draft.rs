//! A dump that can still take more lines.

use anyhow::{Context, Result, anyhow, ensure};
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_protocol::reader;
use dfwmalloc_protocol::writer::{VERSION_LINE, Writer};

const END: &str = "# end: ";

/// The text of a dump, without its `# end` line.
pub struct Draft {
    text: Vec<u8>,
    rows: u64,
}

impl Draft {
    /// Only the version line.
    pub fn new() -> Self {
        Self { text: VERSION_LINE.into(), rows: 0 }
    }

    /// Reopens a whole dump. Its bytes may come from another process, and may go to a terminal.
    pub fn reopen(mut text: Vec<u8>) -> Result<Self> {
        let is_text =
            str::from_utf8(&text).is_ok_and(|text| !text.contains(|c: char| c.is_control() && c != '\n'));
        let rows = take_end_line(&mut text).filter(|_| is_text && text.starts_with(VERSION_LINE));
        Ok(Self { rows: rows.context("the answer is not a dump. Try --no-signal")?, text })
    }

    /// Adds the `#` lines and rows that `write` writes.
    pub fn append<T>(&mut self, write: impl FnOnce(&mut Writer) -> T) -> T {
        let (mut buffer, mut unwanted) = (vec![0; 64 << 10], VERSION_LINE.len());
        let mut sink = |bytes: &[u8]| {
            self.text.extend_from_slice(&bytes[std::mem::take(&mut unwanted)..]);
            true
        };
        let mut writer = Writer::new(&mut buffer, &mut sink);
        let result = write(&mut writer);
        writer.finish();
        self.rows += take_end_line(&mut self.text).expect("a writer ends with that line");
        result
    }

    /// Adds the line `# key: text`.
    pub fn note(&mut self, key: &str, text: &str) {
        self.append(|writer| _ = writer.note(key).text(text.as_bytes()));
    }

    pub fn has_rows(&self) -> bool {
        self.rows > 0
    }

    /// What it says so far.
    pub fn parse(&self) -> Result<Dump> {
        let end = self.end_line();
        let whole = std::io::Read::chain(&self.text[..], end.as_bytes());
        reader::read(whole, reader::Options::default()).map_err(|error| {
            anyhow!("the heap's metadata is damaged: its dump would contradict itself ({error})")
        })
    }

    /// The value of a `#` line that follows the last row.
    pub fn closing_note(&self, key: &str) -> Option<&str> {
        let lines =
            self.text.rsplit(|byte| *byte == b'\n').skip(1).map_while(|line| line.strip_prefix(b"# "));
        lines.flat_map(str::from_utf8).find_map(|line| line.strip_prefix(key)?.strip_prefix(": "))
    }

    pub fn finish(mut self) -> Result<Vec<u8>> {
        self.text.extend(self.end_line().bytes());
        ensure!(self.text.len() <= super::SIZE_LIMIT, "the dump is beyond the limit of 2 GiB");
        Ok(self.text)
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
