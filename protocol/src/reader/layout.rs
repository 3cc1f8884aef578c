//! Finds where the table starts and which cell is which column, and turns cells into rows.

use super::cells::{Cells, DELIMITERS};
use super::error::{Error, quoted};
use super::numbers;
use crate::dump::{Column, Contradiction, Packing, Row};

/// A line with this many column names is the header, and one with this many numbers is a row. Any fewer
/// could be a title; any more, and a damaged first row would be skipped as one.
const TELLING_CELLS: usize = 5;

/// The shape of the table.
pub(super) struct Layout {
    pub(super) delimiter: char,
    /// Whether the line that showed this shape was a header, not the first row.
    pub(super) has_header: bool,
    /// The cell of each [`Column`]. Only that of `residentmask` can be absent.
    positions: [Option<usize>; Column::NAMES.len()],
}

impl Layout {
    /// The layout, if this line is a header or a row.
    pub(super) fn detect(line: &str, cells: &mut Cells) -> Result<Option<Self>, Error> {
        for delimiter in DELIMITERS {
            cells.split(line, delimiter);
            if cells.iter().filter_map(column_named).count() >= TELLING_CELLS {
                return Self::from_header(cells, delimiter).map(Some);
            }
            if cells.iter().filter(|cell| cell.parse::<f64>().is_ok()).count() >= TELLING_CELLS {
                let positions = std::array::from_fn(Some);
                return Ok(Some(Self { delimiter, has_header: false, positions }));
            }
        }
        Ok(None)
    }

    fn from_header(cells: &Cells, delimiter: char) -> Result<Self, Error> {
        let mut positions = [None; Column::NAMES.len()];
        for (position, cell) in cells.iter().enumerate() {
            if column_named(cell).is_some_and(|column| positions[column].replace(position).is_some()) {
                return Err(Error::new(format!("the header has column {} twice: remove one", quoted(cell))));
            }
        }
        let required = &Column::NAMES[..Column::ResidentMask as usize];
        let missing: Vec<_> =
            required.iter().zip(positions).filter(|(_, at)| at.is_none()).map(|(&name, _)| name).collect();
        if !missing.is_empty() {
            let (missing, required) = (missing.join(", "), required.join(","));
            return Err(Error::new(format!("the header lacks {missing}; a dump needs {required}")));
        }
        Ok(Self { delimiter, has_header: true, positions })
    }

    /// Reads the values of a row, without comparing them. `words` is scratch space.
    pub(super) fn row(&self, cells: &Cells, words: &mut Vec<u64>) -> Result<Row, Contradiction> {
        let decimal = |column| self.value(cells, column, numbers::decimal);
        let index = |column| self.value(cells, column, small_decimal);
        Ok(Row {
            arena: index(Column::Arena)?,
            heap: index(Column::Heap)?,
            address: self.value(cells, Column::Cb, numbers::row_address)?,
            size: decimal(Column::Size)?,
            slot_size: decimal(Column::N)?,
            used: decimal(Column::Used)?,
            freed: decimal(Column::Freed)?,
            total: decimal(Column::Total)?,
            management: decimal(Column::Mgmnt)?,
            packing: self.value(cells, Column::Packing, packing)?,
            used_mask: self.value(cells, Column::UsedMask, |text| numbers::mask(text, words))?,
            resident_mask: match self.states_residency(cells) {
                true => Some(self.value(cells, Column::ResidentMask, |text| numbers::mask(text, words))?),
                false => None,
            },
        })
    }

    fn states_residency(&self, cells: &Cells) -> bool {
        let Some(position) = self.positions[Column::ResidentMask as usize] else { return false };
        match cells.get(position) {
            // With no header to name it, a twelfth cell may also be someone's remark.
            Some(cell) if !self.has_header => cell.starts_with(|c: char| c.is_ascii_digit()),
            Some(cell) => !cell.is_empty(),
            None => self.has_header,
        }
    }

    fn value<T>(
        &self,
        cells: &Cells,
        column: Column,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<T, Contradiction> {
        let cell = self.positions[column as usize].and_then(|position| cells.get(position));
        let cell = cell.ok_or_else(|| "the row ends before this column".to_owned());
        cell.and_then(parse).map_err(|problem| Contradiction { column, problem })
    }
}

fn column_named(cell: &str) -> Option<usize> {
    Column::NAMES.iter().position(|name| name.eq_ignore_ascii_case(cell))
}

/// A decimal number that fits 32 bits.
pub(super) fn small_decimal(text: &str) -> Result<u32, String> {
    numbers::decimal(text)?.try_into().map_err(|_| format!("{} is too large", quoted(text)))
}

fn packing(text: &str) -> Result<Packing, String> {
    let is_named = |packing: &Packing| text.as_bytes().eq_ignore_ascii_case(&[*packing as u8]);
    let packing = Packing::ALL.into_iter().find(is_named);
    packing.ok_or_else(|| format!("{} is not one of S, M, C, U, R, G, L and H", quoted(text)))
}
