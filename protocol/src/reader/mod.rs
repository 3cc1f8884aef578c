//! The one reader of dumps. It undoes what tickets, Windows and spreadsheets do to a file, and refuses
//! whatever could make a figure wrong. `docs/dump-format.md` lists both.

mod cells;
mod chunks;
mod comments;
mod error;
mod layout;
mod numbers;
mod objects;
mod process;

use std::io::Read;
use std::path::Path;

use dfwmalloc_cli::input::{self, Line, Lines};

use cells::{Cells, is_padding};
use comments::{Comments, SMALLEST_PAGE};
pub use error::Error;
use layout::Layout;

use crate::dump::{BadRow, Dump, Row, check_rows};

/// The longest line. It has room for the resident mask of nearly 1 TiB.
const LONGEST_LINE: usize = 64 << 20;
/// The most text, after unpacking. It bounds the time and memory that a small gzip file can ask for.
pub const MOST_TEXT: u64 = 2 << 30;
/// The most lines, for the same reason.
const MOST_LINES: u64 = 20_000_000;
/// The most lines of other text above the table.
const MOST_TITLE_LINES: u64 = 1000;
/// The most lines that a quoted cell can span.
const MOST_LINES_IN_ROW: u64 = 100;

/// How to read.
#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Accept a dump that is cut short, and mark it as [`partial`](crate::dump::Metadata::partial).
    pub partial: bool,
}

/// Reads a file, or standard input for `-`. An error names it.
pub fn read_path(path: &Path, options: Options) -> Result<Dump, Error> {
    let dump = input::open(path).map_err(Error::from).and_then(|source| read(source, options));
    dump.map_err(|error| Error { source_name: Some(input::name(path)), ..error })
}

/// Reads a dump.
pub fn read(source: impl Read, options: Options) -> Result<Dump, Error> {
    let mut reader = Reader::default();
    match reader.read_lines(source).and_then(|()| reader.check_end()) {
        Err(error) if error.is_cut && options.partial => reader.comments.metadata.partial = true,
        other => other?,
    }
    reader.comments.check_call_stacks()?;
    let metadata = &reader.comments.metadata;
    process::check(&metadata.process, metadata.page_size).map_err(Error::new)?;
    reader.comments.metadata.modules.sort_by_key(|module| module.addresses.start);
    Dump::new(reader.comments.metadata, reader.rows).map_err(|bad| on_its_line(bad, &reader.row_lines))
}

fn on_its_line(BadRow { index, contradiction }: BadRow, row_lines: &[u64]) -> Error {
    Error::from(contradiction).on_line(row_lines[index])
}

#[derive(Default)]
struct Reader {
    comments: Comments,
    layout: Option<Layout>,
    rows: Vec<Row>,
    /// The line of each row, for faults that show only when the page size and all rows are known.
    row_lines: Vec<u64>,
    /// The first line and the text so far of a row with a line break inside quotes.
    open_row: Option<(u64, String)>,
    title_lines: u64,
    cells: Cells,
    words: Vec<u64>,
}

impl Reader {
    fn read_lines(&mut self, source: impl Read) -> Result<(), Error> {
        let (mut lines, mut length) = (Lines::new(source, LONGEST_LINE)?, 0);
        while let Some(line) = lines.next_line()? {
            length += line.text.len() as u64;
            if length > MOST_TEXT || line.number > MOST_LINES {
                return Err(Error::new("the dump is beyond the limits of 2 GiB and 20,000,000 lines"));
            }
            let result = if line.terminated { self.read_line(line) } else { self.read_last_line(line) };
            result.map_err(|error| error.on_line(line.number))?;
        }
        Ok(())
    }

    /// A line with no line end may have lost anything, even if what is left looks right.
    fn read_last_line(&mut self, line: Line<'_>) -> Result<(), Error> {
        if self.comments.end.is_some() {
            return self.read_line(line);
        }
        if self.comments.metadata.version.is_some() {
            let text = line.text.trim_start_matches(|c| is_padding(c) || c == '#');
            let is_end = text.get(..3).is_some_and(|key| key.eq_ignore_ascii_case("end"));
            let whole =
                is_end && self.read_line(line).is_ok() && self.comments.end >= Some(self.rows.len() as u64);
            return if whole { Ok(()) } else { Err(Error::cut("it stops here, with no `# end` line")) };
        }
        let rows_before = self.rows.len();
        let checked = self.read_line(line).and_then(|()| match self.rows.get(rows_before) {
            Some(row) => Ok(row.check(self.comments.metadata.page_size)?),
            None => Ok(()),
        });
        checked.map_err(|error| {
            self.rows.truncate(rows_before);
            if rows_before == 0 {
                return error;
            }
            let remedy = "This last line has no line end: if the dump is cut short, --partial reads the rest";
            Error { is_cut: true, problem: format!("{}. {remedy}", error.problem), ..error }
        })
    }

    fn read_line(&mut self, line: Line<'_>) -> Result<(), Error> {
        if let Some((first, text)) = self.open_row.take() {
            if line.number - first > MOST_LINES_IN_ROW || text.len() > LONGEST_LINE {
                return Err(unclosed_quote(first));
            }
            return self.read_row(first, &format!("{text} {}", line.text));
        }
        match line.text.trim_start_matches(is_padding) {
            "" => Ok(()),
            text if text.starts_with('#') && !self.is_in_table(line.text) => {
                self.comments.read(line.text, &mut self.cells)
            }
            text if text.starts_with("```") => Ok(()),
            _ if self.comments.end.is_some() => self.read_after_end(line.text),
            _ if self.layout.is_some() => self.read_row(line.number, line.text),
            _ => self.read_before_table(line),
        }
    }

    /// Whether a line that starts with `#` belongs to the table, as when a spreadsheet has put `#REF!` in its
    /// first cell. Our own `#` lines have a space there.
    fn is_in_table(&mut self, line: &str) -> bool {
        !line.trim_start_matches(is_padding).starts_with("# ")
            && Layout::detect(line, &mut self.cells).is_ok_and(|layout| layout.is_some())
    }

    fn read_before_table(&mut self, line: Line<'_>) -> Result<(), Error> {
        self.layout = Layout::detect(line.text, &mut self.cells)?;
        match &self.layout {
            Some(layout) if layout.has_header => Ok(()),
            Some(_) => self.read_row(line.number, line.text),
            None if self.title_lines == MOST_TITLE_LINES => Err(not_a_dump()),
            None => {
                self.title_lines += 1;
                Ok(())
            }
        }
    }

    fn read_row(&mut self, number: u64, text: &str) -> Result<(), Error> {
        let Some(layout) = &self.layout else { return Ok(()) };
        if !self.cells.split(text, layout.delimiter) {
            self.open_row = Some((number, text.into()));
            return Ok(());
        }
        let row =
            layout.row(&self.cells, &mut self.words).map_err(|fault| Error::from(fault).on_line(number))?;
        self.rows.push(row.with_end_of_pool());
        self.row_lines.push(number);
        // A bad file must not fill memory before it is refused. Checking at each doubling keeps the time
        // linear, and the smallest page size passes whatever the dump's own will.
        if self.rows.len().is_power_of_two() {
            check_rows(&self.rows, SMALLEST_PAGE).map_err(|bad| on_its_line(bad, &self.row_lines))?;
        }
        Ok(())
    }

    /// A shell prompt may follow the dump, but no more of a table.
    fn read_after_end(&mut self, line: &str) -> Result<(), Error> {
        match Layout::detect(line, &mut self.cells) {
            Ok(None) => Ok(()),
            _ => {
                Err(Error::new("the table goes on after `# end`: keep one dump in a file, with `# end` last"))
            }
        }
    }

    fn check_end(&self) -> Result<(), Error> {
        let rows = self.rows.len() as u64;
        match (self.comments.end, &self.open_row) {
            (_, Some((line, _))) => Err(unclosed_quote(*line)),
            (Some(end), _) if end > rows => {
                Err(Error::cut(format!("it has {rows} of the {end} rows in `# end`")))
            }
            (Some(end), _) if end < rows => Err(Error::new(format!(
                "the dump has {rows} rows, but `# end` counts {end}: rows were added"
            ))),
            (Some(_), _) => Ok(()),
            _ if self.comments.metadata.version.is_some() => {
                Err(Error::cut(format!("it has no `# end` line after row {rows}")))
            }
            _ if rows > 0 => Ok(()),
            _ if self.layout.is_some() => Err(Error::new("the dump has a header but no rows")),
            _ if self.title_lines > 0 => Err(not_a_dump()),
            _ => Err(Error::new("the dump is empty. If a command wrote it, look at that command's messages")),
        }
    }
}

fn not_a_dump() -> Error {
    Error::new(
        "this is not a dump: found no header `arena,heap,cb,…` and no row. `dfwmalloc-fragtool PID` writes one",
    )
}

fn unclosed_quote(line: u64) -> Error {
    Error::new("a quote opens here and never closes").on_line(line)
}
