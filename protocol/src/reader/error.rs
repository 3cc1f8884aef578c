//! Why a dump cannot be read.

use std::{fmt, io};

use dfwmalloc_cli::display::{printable, shorten};

use crate::dump::{Column, Contradiction};

/// Why a dump cannot be read. It prints as one line: file, line, column, fault and remedy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    /// What to call the input, if it was read by path.
    pub source_name: Option<String>,
    /// The line, from 1.
    pub line: Option<u64>,
    /// The column.
    pub column: Option<Column>,
    /// The dump was cut short, so reading it as partial would get further.
    pub is_cut: bool,
    /// The fault and its remedy.
    pub problem: String,
}

impl Error {
    pub(super) fn new(problem: impl Into<String>) -> Self {
        Self { source_name: None, line: None, column: None, is_cut: false, problem: problem.into() }
    }

    pub(super) fn cut(evidence: impl fmt::Display) -> Self {
        let problem = format!(
            "the dump is cut short: {evidence}. Take or copy it again, or use --partial to read what is there"
        );
        Self { is_cut: true, ..Self::new(problem) }
    }

    pub(super) fn on_line(self, line: u64) -> Self {
        Self { line: self.line.or(Some(line)), ..self }
    }
}

impl From<Contradiction> for Error {
    fn from(Contradiction { column, problem }: Contradiction) -> Self {
        Self { column: Some(column), ..Self::new(problem) }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::UnexpectedEof => Self::cut("its gzip stream stops early"),
            _ => Self::new(error.to_string()),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.source_name {
            write!(f, "{name}: ")?;
        }
        match (self.line, self.column) {
            (Some(line), Some(column)) => write!(f, "line {line}, column {}: ", column.name())?,
            (Some(line), None) => write!(f, "line {line}: ")?,
            (None, _) => {}
        }
        f.write_str(&self.problem)
    }
}

impl std::error::Error for Error {}

/// A value from the input, made fit for a message.
pub(super) fn quoted(value: &str) -> String {
    format!("`{}`", printable(&shorten(value, 40)))
}
