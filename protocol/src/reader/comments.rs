//! The `#` lines.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use dfwmalloc_cli::display::printable;

use super::MOST_TEXT;
use super::cells::{Cells, DELIMITERS, is_padding};
use super::error::Error;
use super::layout::small_decimal;
use super::numbers::{address, decimal, mask};
use crate::dump::{ADDRESS_LIMIT, Hole, Mask, Metadata, Module, Sample, Thread};

/// The newest format that this reader knows.
const VERSION: u64 = 1;
/// The smallest page size that a dump may state.
pub(super) const SMALLEST_PAGE: u64 = 1024;
/// The most text in the lines that name threads, modules, sites, frames and types. It grows severalfold in memory.
const MOST_NAMES: usize = 64 << 20;

/// Gathers what the `#` lines say.
#[derive(Default)]
pub(super) struct Comments {
    pub(super) metadata: Metadata,
    /// The row count of the `# end` line, once that has been read.
    pub(super) end: Option<u64>,
    /// Whether a spreadsheet has padded these lines. The first one decides, so that in a clean dump a command
    /// may end in a comma.
    padded: Option<bool>,
    name_bytes: usize,
}

impl Comments {
    /// Takes in a line whose first character other than padding is `#`.
    pub(super) fn read(&mut self, line: &str, cells: &mut Cells) -> Result<(), Error> {
        let text = self.as_written(line, cells);
        let text = text.trim_start_matches(|c: char| c == '#' || c.is_whitespace());
        let (first_word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
        if first_word.eq_ignore_ascii_case("dfwmalloc-dump") {
            self.padded = Some(is_padded(line));
            return self.set_version(rest);
        }
        let Some((key, value)) = text.split_once(':') else { return Ok(()) };
        let key = key.trim().to_ascii_lowercase();
        if matches!(&*key, "thread" | "module" | "site" | "frame" | "type" | "type_pages" | "unnamed") {
            self.name_bytes += line.len();
            if self.name_bytes > MOST_NAMES {
                return Err(Error::new(
                    "the names of threads, modules, sites, frames and types are beyond the limit of 64 MiB",
                ));
            }
        }
        self.set(&key, value.trim()).map_err(|problem| Error::new(format!("in `# {key}`, {problem}")))
    }

    /// Sites name their frames by address, so a short dump could stand for call stacks of any length.
    pub(super) fn check_call_stacks(&self) -> Result<(), Error> {
        let Metadata { sites, frames, .. } = &self.metadata;
        let length =
            |names: &[String]| names.iter().map(|name| (name.len() + size_of::<String>()) as u64).sum();
        let lengths: HashMap<_, u64> =
            frames.iter().map(|(address, names)| (address, length(names))).collect();
        match sites.values().flatten().filter_map(|address| lengths.get(address)).sum::<u64>() {
            ..=MOST_TEXT => Ok(()),
            _ => Err(Error::new(
                "the call stacks of the sites, written out, are beyond the limit of 2 GiB: lower DFWMALLOC_SITES_DEPTH",
            )),
        }
    }

    /// Undoes a spreadsheet's quoting and padding.
    fn as_written<'a>(&mut self, line: &'a str, cells: &mut Cells) -> Cow<'a, str> {
        let (before, text) = line.split_once('#').unwrap_or(("", line));
        let last = line.trim_end_matches([' ', '"']).chars().next_back().filter(|c| DELIMITERS.contains(c));
        let padded = *self.padded.get_or_insert_with(|| is_padded(line));
        let (cells_text, delimiter) = match before.ends_with('"') {
            true => (&line[before.len() - 1..], delimiter_after_quotes(text)),
            false if padded && last.is_some() => (&line[before.len()..], last),
            false => return text.into(),
        };
        cells.split(cells_text, delimiter.unwrap_or(','));
        cells.rejoined().into()
    }

    fn set_version(&mut self, value: &str) -> Result<(), Error> {
        let version =
            number(value).map_err(|problem| Error::new(format!("in the version line, {problem}")))?;
        if version > VERSION {
            return Err(Error::new(format!(
                "the dump has format version {version}, and this program reads up to {VERSION}: upgrade it"
            )));
        }
        if self.metadata.version.replace(version).is_some() || self.end.is_some() {
            return Err(Error::new("a second dump starts here: put each dump in a file of its own"));
        }
        Ok(())
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let (metadata, mut words) = (&mut self.metadata, Words(value));
        match key {
            _ if self.end.is_some() => {}
            "end" => self.end = Some(number(value)?),
            "pid" => metadata.pid = Some(number(value)?),
            "command" => metadata.command = Some(words.rest()),
            "time" => metadata.time = Some(words.rest()),
            "library" => metadata.library = Some(words.rest()),
            "heap_unread" => metadata.heap_unread = Some(words.rest()),
            "method" => metadata.method = Some(words.rest()),
            "residency" => metadata.residency_is_estimated = value.eq_ignore_ascii_case("estimated"),
            "page_size" => metadata.page_size = page_size(value)?,
            "rss_anon" => metadata.rss_anon = Some(number(value)?),
            "swap" => metadata.swap = Some(number(value)?),
            "overhead" => metadata.overhead = number(value)?,
            "skipped" => metadata.skipped = number(value)?,
            "sampling" => metadata.sampling = Some(number(value)?),
            "thread" => metadata.threads.push(Thread {
                arena: small_decimal(words.word())?,
                tid: number(words.word())?,
                name: words.rest(),
            }),
            "module" => metadata.modules.push(Module {
                addresses: words.range()?,
                bias: address(words.word())?,
                build_id: printable(words.word()).into(),
                path: words.rest(),
            }),
            "site" => {
                let id = decimal(words.word())?;
                metadata.sites.insert(id, words.0.split_whitespace().map(address).collect::<Result<_, _>>()?);
            }
            "frame" => metadata.frames.entry(address(words.word())?).or_default().push(words.rest()),
            "hole" => metadata.holes.push(Hole {
                address: address(words.word())?,
                site: decimal(words.word())?,
                count: number(words.word())?,
                age_ms: number(words.word())?,
            }),
            "sample" => metadata.samples.push(Sample {
                address: address(words.word())?,
                site: decimal(words.word())?,
                requested: number(words.word())?,
                age_ms: number(words.word())?,
            }),
            _ if super::chunks::KEYS.contains(&key) => {
                super::chunks::set(metadata.glibc.get_or_insert_default(), key, words)?;
            }
            _ if super::process::set(&mut metadata.process, key, &mut words)? => {}
            _ => super::objects::set(metadata, key, words)?,
        }
        Ok(())
    }
}

fn is_padded(line: &str) -> bool {
    let line = line.trim_matches([' ', '"']);
    line.starts_with(DELIMITERS) || line.ends_with(DELIMITERS)
}

/// The character after the quote that closes a cell, if it separates cells.
fn delimiter_after_quotes(text: &str) -> Option<char> {
    // Quotes inside the cell come in pairs, with nothing between the two.
    let after = text.split('"').skip(1).step_by(2).find(|between| !between.is_empty())?;
    after.chars().next().filter(|c| DELIMITERS.contains(c))
}

/// A number small enough to be added to others.
pub(super) fn number(value: &str) -> Result<u64, String> {
    match decimal(value.trim_matches(is_padding))? {
        number @ ..=ADDRESS_LIMIT => Ok(number),
        number => Err(format!("{number} is beyond the limit of 2^56")),
    }
}

fn page_size(value: &str) -> Result<u64, String> {
    match number(value)? {
        size @ SMALLEST_PAGE..=0x4000_0000 if size.is_power_of_two() => Ok(size),
        size => Err(format!("{size} is not a power of two from 1 KiB to 1 GiB")),
    }
}

/// A value whose first parts are words, and whose last may contain spaces.
pub(super) struct Words<'a>(&'a str);

impl<'a> Words<'a> {
    pub(super) fn word(&mut self) -> &'a str {
        let (word, rest) = self.0.split_once(' ').unwrap_or((self.0, ""));
        self.0 = rest.trim_start();
        word
    }

    pub(super) fn numbers<const N: usize>(&mut self) -> Result<[u64; N], String> {
        let mut numbers = [0; N];
        for place in &mut numbers {
            *place = number(self.word())?;
        }
        Ok(numbers)
    }

    pub(super) fn range(&mut self) -> Result<Range<u64>, String> {
        Ok(address(self.word())?..address(self.word())?)
    }

    /// An address, and a bit for each of at most `most` pages from there on.
    pub(super) fn pages(&mut self, most: u64) -> Result<(u64, Mask), String> {
        let (start, pages) = (address(self.word())?, mask(self.word(), &mut Vec::new())?);
        if pages.bit_length() > most || start > ADDRESS_LIMIT {
            return Err(format!("a line covers at most {most} pages, below address 2^56"));
        }
        Ok((start, pages))
    }

    pub(super) fn rest(&self) -> String {
        printable(self.0).into()
    }
}
