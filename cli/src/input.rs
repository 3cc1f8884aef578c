//! Text as people bring it: gzipped or not, UTF-8 or UTF-16, with any kind of line end.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, ErrorKind, Read};
use std::path::Path;

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::display::{Bytes, printable};

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> io::Result<Box<dyn Read>> {
    Ok(if path == Path::new("-") { Box::new(io::stdin().lock()) } else { Box::new(File::open(path)?) })
}

/// What to call a path in a message.
pub fn name(path: &Path) -> String {
    if path == Path::new("-") { "standard input".into() } else { printable(&path.to_string_lossy()).into() }
}

/// One line of text.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line<'a> {
    /// Its number, from 1.
    pub number: u64,
    /// Its text, without the line end. Bytes that are not UTF-8 become U+FFFD.
    pub text: &'a str,
    /// Whether it had a line end. Only the last line can lack one.
    pub terminated: bool,
}

/// Reads lines in bounded memory.
pub struct Lines<'a> {
    source: BufReader<Box<dyn Read + 'a>>,
    line: String,
    number: u64,
    longest: usize,
    after_carriage_return: bool,
}

impl<'a> Lines<'a> {
    /// Looks at the first bytes to learn the compression and encoding. A line of more than `longest` bytes
    /// will be an error.
    pub fn new(source: impl Read + 'a, longest: usize) -> io::Result<Self> {
        let source = BufReader::with_capacity(1 << 16, decode(Box::new(source))?);
        Ok(Self { source, line: String::new(), number: 0, longest, after_carriage_return: false })
    }

    /// The next line. A gzip stream that stops early is an error of kind [`ErrorKind::UnexpectedEof`].
    pub fn next_line(&mut self) -> io::Result<Option<Line<'_>>> {
        let mut bytes = std::mem::take(&mut self.line).into_bytes();
        bytes.clear();
        let terminated = self.read_to_line_end(&mut bytes)?;
        if !terminated && bytes.is_empty() {
            return Ok(None);
        }
        self.number += 1;
        self.line =
            String::from_utf8(bytes).unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into());
        Ok(Some(Line { number: self.number, text: &self.line, terminated }))
    }

    /// Appends the rest of the line, and says whether it had an end.
    fn read_to_line_end(&mut self, line: &mut Vec<u8>) -> io::Result<bool> {
        loop {
            let buffer = match self.source.fill_buf() {
                Ok([]) => return Ok(false),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            };
            if std::mem::take(&mut self.after_carriage_return) && buffer[0] == b'\n' {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            if line.len() + length > self.longest {
                let (number, limit) = (self.number + 1, Bytes(self.longest as u64));
                return Err(invalid(format!("line {number} is longer than the limit of {limit}")));
            }
            line.extend_from_slice(&buffer[..length]);
            self.after_carriage_return = buffer.get(length) == Some(&b'\r');
            self.source.consume(length + usize::from(end.is_some()));
            if end.is_some() {
                return Ok(true);
            }
        }
    }
}

/// Undoes gzip and UTF-16, drops a byte-order mark, and names the formats that cannot be read.
fn decode<'a>(source: Box<dyn Read + 'a>) -> io::Result<Box<dyn Read + 'a>> {
    let (mut start, mut source) = peek(source)?;
    if start.starts_with(b"\x1f\x8b") {
        (start, source) = peek(Box::new(MultiGzDecoder::new(source)))?;
    }
    let encoding = match start[..] {
        [b'P', b'K', 3, 4] => Err("a zip archive or a workbook: unpack it, or save the sheet as CSV"),
        [0x1f, 0x8b, ..] => Err("compressed twice: unpack it with gunzip"),
        [0x28, 0xb5, 0x2f, 0xfd] => Err("compressed with zstd: unpack it, or use gzip"),
        [0xfd, b'7', b'z', b'X'] => Err("compressed with xz: unpack it, or use gzip"),
        [b'B', b'Z', b'h', b'1'..=b'9'] => Err("compressed with bzip2: unpack it, or use gzip"),
        [0x7f, b'E', b'L', b'F'] => Err("a program or a core file, not text"),
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => Err("UTF-32: save it as UTF-8"),
        [0, 0, ..] => Err("binary data, not text"),
        // UTF-16 without a byte-order mark shows in the zero halves of its ASCII characters.
        [1..=127, 0, 1..=127, 0] => Ok(Some(UTF_16LE)),
        [0, 1..=127, 0, 1..=127] => Ok(Some(UTF_16BE)),
        _ => Ok(None),
    };
    let encoding = encoding.map_err(|what| invalid(format!("this is {what}")))?;
    let mut decoder = DecodeReaderBytesBuilder::new();
    Ok(Box::new(
        decoder.encoding(encoding).bom_override(true).utf8_passthru(true).strip_bom(true).build(source),
    ))
}

/// The first four bytes, and a source that still has them.
fn peek<'a>(mut source: Box<dyn Read + 'a>) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

fn invalid(message: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, message)
}
