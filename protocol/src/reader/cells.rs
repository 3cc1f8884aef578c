//! Splits a line into cells.

use std::ops::Range;

use csv_core::{ReadFieldResult, ReaderBuilder};

/// What may separate cells, the likeliest first.
pub(super) const DELIMITERS: [char; 3] = [',', ';', '\t'];
/// Cells beyond this many, the width of a spreadsheet, are ignored.
const MOST_CELLS: usize = 16_384;

/// The cells of one line, in buffers that the next line reuses.
#[derive(Default)]
pub(super) struct Cells {
    text: String,
    bounds: Vec<Range<usize>>,
    /// Building a parser takes far longer than parsing a line.
    parser: Option<(char, Box<csv_core::Reader>)>,
}

impl Cells {
    /// Replaces the cells. Returns false if the line ends inside quotes, so the last cell goes on.
    pub(super) fn split(&mut self, line: &str, delimiter: char) -> bool {
        self.text.clear();
        self.bounds.clear();
        if line.contains('"') {
            return self.split_quoted(line, delimiter);
        }
        self.text.push_str(line);
        let mut start = 0;
        for end in memchr::memchr_iter(delimiter as u8, line.as_bytes()).chain([line.len()]).take(MOST_CELLS)
        {
            self.bounds.push(start..end);
            start = end + 1;
        }
        true
    }

    fn split_quoted(&mut self, line: &str, delimiter: char) -> bool {
        self.parser.take_if(|(built_for, _)| *built_for != delimiter);
        let build = || (delimiter, Box::new(ReaderBuilder::new().delimiter(delimiter as u8).build()));
        let (_, parser) = self.parser.get_or_insert_with(build);
        parser.reset();
        let input = [line.as_bytes(), b"\n"].concat();
        let (mut rest, mut cell) = (&input[..], vec![0; input.len()]);
        while self.bounds.len() < MOST_CELLS {
            // Quotes count only at the very start of a cell, and people put a space before them.
            let spaces = rest.iter().take_while(|&&byte| byte == b' ').count();
            if rest.get(spaces) == Some(&b'"') {
                rest = &rest[spaces..];
            }
            let (result, read, written) = parser.read_field(rest, &mut cell);
            rest = &rest[read..];
            let start = self.text.len();
            self.text.push_str(&String::from_utf8_lossy(&cell[..written]));
            self.bounds.push(start..self.text.len());
            match result {
                ReadFieldResult::Field { record_end: false } => {}
                ReadFieldResult::Field { record_end: true } => break,
                _ => return false,
            }
        }
        true
    }

    /// A cell, without spaces or single quotes around it.
    pub(super) fn get(&self, index: usize) -> Option<&str> {
        let cell = &self.text[self.bounds.get(index)?.clone()];
        Some(cell.trim_matches(|c: char| c == '\'' || c.is_whitespace()))
    }

    /// Every cell, as [`get`](Self::get) gives it.
    pub(super) fn iter(&self) -> impl Iterator<Item = &str> {
        (0..).map_while(|index| self.get(index))
    }

    /// The line that a spreadsheet split at its commas and padded with empty cells.
    pub(super) fn rejoined(&self) -> String {
        let cells: Vec<_> = self.bounds.iter().map(|bounds| &self.text[bounds.clone()]).collect();
        let length = cells.iter().rposition(|cell| !cell.trim().is_empty()).map_or(0, |last| last + 1);
        cells[..length].join(",")
    }
}

/// Whether a character can be part of a run of empty cells.
pub(super) fn is_padding(c: char) -> bool {
    DELIMITERS.contains(&c) || c == '"' || c.is_whitespace()
}
