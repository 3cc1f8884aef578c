//! The options that choose which rows the map shows.

use std::collections::BTreeSet;
use std::fmt::Display;
use std::ops::RangeInclusive;

use dfwmalloc_analysis::{Analysis, Class, RowView};
use dfwmalloc_protocol::dump::Row;

/// A row is shown if it passes every option that was given.
#[derive(Debug, clap::Args)]
pub(crate) struct Selection {
    /// Map only these arenas
    #[arg(long = "arena", value_name = "N,...", value_delimiter = ',')]
    arenas: Vec<u32>,
    /// Map only these heaps
    #[arg(long = "heap", value_name = "N,...", value_delimiter = ',')]
    heaps: Vec<u32>,
    /// Map only these size classes: bytes in a slot, `regular` or `unused`
    #[arg(long = "size-class", value_name = "BYTES,...", value_delimiter = ',', value_parser = parse_class)]
    classes: Vec<Class>,
    /// Map only the block that holds a hexadecimal address, or the blocks in a range
    #[arg(long = "address", value_name = "ADDRESS[-END]", value_parser = parse_addresses)]
    addresses: Option<RangeInclusive<u64>>,
}

impl Selection {
    /// The chosen rows, in address order.
    pub fn rows<'a>(&self, analysis: &'a Analysis<'a>) -> Vec<&'a RowView<'a>> {
        analysis.rows.iter().filter(|view| self.includes(view.row)).collect()
    }

    fn includes(&self, row: &Row) -> bool {
        (self.arenas.is_empty() || self.arenas.contains(&row.arena))
            && (self.heaps.is_empty() || self.heaps.contains(&row.heap))
            && (self.classes.is_empty() || self.classes.contains(&as_chosen(row)))
            && self
                .addresses
                .as_ref()
                .is_none_or(|range| row.address <= *range.end() && *range.start() < row.end())
    }

    /// The address to point out, if a single one was given.
    pub fn marked_address(&self) -> Option<u64> {
        self.addresses.as_ref().filter(|range| range.start() == range.end()).map(|range| *range.start())
    }

    /// The options in words, if any was given.
    pub fn description(&self) -> Option<String> {
        let address = self.addresses.as_ref().map(|range| match self.marked_address() {
            Some(address) => format!("address {address:#x}"),
            None => format!("addresses {:#x}-{:#x}", range.start(), range.end() + 1),
        });
        let parts = [
            listed("arena", &self.arenas),
            listed("heap", &self.heaps),
            listed("size class", &self.classes),
            address,
        ];
        let parts: Vec<_> = parts.into_iter().flatten().collect();
        (!parts.is_empty()).then(|| parts.join("; "))
    }

    /// The error for options that match no row, with what the dump has instead.
    pub fn mismatch(&self, analysis: &Analysis<'_>) -> Option<String> {
        let (wanted, rows) = (self.description()?, analysis.dump.rows());
        if rows.iter().any(|row| self.includes(row)) {
            return None;
        }
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else {
            return Some(format!("no block matches {wanted}: the dump has no rows"));
        };
        let present = [
            (!self.arenas.is_empty(), distinct("arenas", rows.iter().map(|row| row.arena))),
            (!self.heaps.is_empty(), distinct("heaps", rows.iter().map(|row| row.heap))),
            (!self.classes.is_empty(), distinct("size classes", rows.iter().map(as_chosen))),
            (self.addresses.is_some(), format!("rows between {:#x} and {:#x}", first.address, last.end())),
        ];
        let present: Vec<_> = present.into_iter().filter(|(asked, _)| *asked).map(|(_, text)| text).collect();
        Some(format!("no block matches {wanted}. The dump has {}", present.join("; ")))
    }
}

/// A size chooses Python's pools too. `--arena` tells them apart.
fn as_chosen(row: &Row) -> Class {
    match Class::of(row) {
        Class::Python(size) => Class::Slots(size),
        Class::PythonUnused => Class::Unused,
        class => class,
    }
}

fn listed(name: &str, values: &[impl Display]) -> Option<String> {
    let values: Vec<_> = values.iter().map(ToString::to_string).collect();
    (!values.is_empty()).then(|| format!("{name} {}", values.join(", ")))
}

fn distinct<T: Display + Ord>(name: &str, values: impl Iterator<Item = T>) -> String {
    const SHOWN: usize = 100;
    let values: BTreeSet<T> = values.collect();
    let more = if values.len() > SHOWN { ", …" } else { "" };
    listed(name, &Vec::from_iter(values.iter().take(SHOWN))).unwrap_or_default() + more
}

fn parse_class(text: &str) -> Result<Class, String> {
    let text = text.trim().to_ascii_lowercase();
    let digits = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == ' ');
    let number = digits.parse::<u32>().map(u64::from);
    match (number, text[digits.len()..].trim()) {
        (Ok(bytes), "" | "b") => Ok(Class::Slots(bytes)),
        (Ok(kibibytes), "k" | "kib") => Ok(Class::Slots(kibibytes << 10)),
        _ if text == "regular" => Ok(Class::Regular),
        _ if text == "unused" || text == "unused blocks" => Ok(Class::Unused),
        _ => Err("give the bytes in a slot, such as 256, or `regular` or `unused`".into()),
    }
}

fn parse_addresses(text: &str) -> Result<RangeInclusive<u64>, String> {
    let parse = |text: &str| {
        let text = text.trim().to_ascii_lowercase();
        u64::from_str_radix(text.strip_prefix("0x").unwrap_or(&text), 16)
            .map_err(|_| "give a hexadecimal address such as 0x12000000040, or START-END".to_owned())
    };
    let Some((start, end)) = text.split_once('-').or(text.split_once("..")) else {
        return parse(text).map(|address| address..=address);
    };
    match (parse(start)?, parse(end)?) {
        (start, end) if start < end => Ok(start..=end - 1),
        _ => Err("the end of a range must be above its start".into()),
    }
}
