//! The lines of a trace.

use anyhow::{Context, Result, bail, ensure};
use dfwmalloc_cli::display::{Count, printable};
use dfwmalloc_protocol::trace::{INHERITS_FROM, PLAIN_ALIGN, SIGNATURE, STOPPED, VERSION};

use super::{Action, MAX_SIZE};

/// Titles and shell prompts may stand above a trace, but a file of nothing else is refused early.
const MAX_TITLE_LINES: u32 = 100;
const SEPARATORS: [char; 3] = [',', ';', '|'];

/// An operation as its line states it.
pub struct Entry {
    pub action: Action,
    pub id: u64,
    pub new_id: u64,
    pub size: u64,
    pub thread: u64,
    pub align_bits: u8,
}

#[derive(Default)]
pub struct Parser {
    /// Whether the process began with blocks that the trace does not know.
    pub inherits: bool,
    /// Whether the version line was seen. Without it the format is the malloc lab's.
    ours: bool,
    stopped: Option<String>,
    header: Vec<u64>,
    titles: u32,
    operations: u64,
}

impl Parser {
    pub fn parse(&mut self, line: &str) -> Result<Option<Entry>> {
        let line = line.trim_matches(|c| is_padding(c) || SEPARATORS.contains(&c));
        if let Some(comment) = line.strip_prefix('#') {
            return self.read_comment(comment).map(|()| None);
        }
        let line = line.split_once('#').map_or(line, |(before, _)| before);
        if line.is_empty() || (self.operations == 0 && self.read_preamble(line)?) {
            return Ok(None);
        }
        self.operations += 1;
        self.read_operation(line)
    }

    pub fn warnings(&self) -> Vec<String> {
        let stopped =
            self.stopped.iter().map(|why| format!("recording ended before the program did ({why})"));
        let promised = match self.header[..] {
            [_, count] | [_, _, count, _] if count > self.operations => Some(format!(
                "the trace seems cut short: its header counts {} operations, and it has {}",
                Count(count),
                Count(self.operations)
            )),
            _ => None,
        };
        stopped.chain(promised).collect()
    }

    fn read_comment(&mut self, comment: &str) -> Result<()> {
        let comment = comment.to_lowercase();
        let mut words = comment.split(|c| is_padding(c) || c == ':' || SEPARATORS.contains(&c));
        let mut words = words.by_ref().filter(|word| !word.is_empty());
        match words.next() {
            Some(SIGNATURE) => {
                ensure!(self.operations == 0, "a second trace starts here: give each its own file");
                let version = number(words.next(), "version")?;
                ensure!(version <= VERSION, "this tool reads up to version {VERSION}: upgrade it");
                self.ours = true;
            }
            Some("dfwmalloc-dump") => bail!("this is a dump: record a trace with DFWMALLOC_TRACE=FILE"),
            Some(INHERITS_FROM) => self.inherits = true,
            Some(STOPPED) => self.stopped = Some(printable(&words.collect::<Vec<_>>().join(" ")).to_string()),
            _ => {}
        }
        Ok(())
    }

    /// Takes in a line that comes before the operations. Returns false for the first operation.
    fn read_preamble(&mut self, line: &str) -> Result<bool> {
        let fields: Vec<_> = fields(line).collect();
        if let Some(numbers) = fields.iter().map(|field| field.parse().ok()).collect::<Option<Vec<u64>>>() {
            self.header.extend(numbers);
            ensure!(self.header.len() <= 4, "the header has more than four numbers");
            return Ok(true);
        }
        let is_letter = matches!(fields[0].as_bytes(), [letter] if letter.is_ascii_alphabetic());
        let has_number = fields.iter().take(3).any(|field| field.starts_with(|c: char| c.is_ascii_digit()));
        if self.ours || !self.header.is_empty() || (is_letter && has_number) {
            return Ok(false);
        }
        self.titles += 1;
        ensure!(self.titles <= MAX_TITLE_LINES, "no operation so far: this is not a trace");
        Ok(true)
    }

    fn read_operation(&self, line: &str) -> Result<Option<Entry>> {
        let mut fields = fields(line).peekable();
        let action = match fields.next() {
            Some("a" | "A") => Action::Allocate,
            Some("c" | "C") => Action::AllocateZeroed,
            Some("r" | "R") => Action::Resize,
            Some("f" | "F") => Action::Free,
            _ => bail!("unknown operation: expected `a ID SIZE`, `r ID SIZE` or `f ID`"),
        };
        // The malloc lab's way to write `free(NULL)`.
        if action == Action::Free && fields.peek() == Some(&"-1") {
            return Ok(None);
        }
        let id = number(fields.next(), "id")?;
        let size = if action == Action::Free { 0 } else { number(fields.next(), "size")? };
        ensure!(size <= MAX_SIZE, "the size is over the limit of 1 TiB");
        let mut entry = Entry { action, id, new_id: id, size, thread: 0, align_bits: 0 };
        if self.ours {
            entry.thread = number(fields.next(), "thread")?;
            if action == Action::Resize {
                entry.new_id = number(fields.next(), "new id")?;
            } else if action != Action::Free && fields.peek().is_some() {
                entry.align_bits = align_bits(number(fields.next(), "alignment")?)?;
            }
        }
        let hint = if self.ours { "" } else { " for a trace with no `# dfwmalloc-trace` line" };
        ensure!(fields.next().is_none(), "too many fields{hint}");
        Ok(Some(entry))
    }
}

fn is_padding(c: char) -> bool {
    c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}' | '\u{1a}')
}

/// The mark after the first field separates the whole line, so `a 0 9,904` is no size of 9.
fn fields(line: &str) -> impl Iterator<Item = &str> {
    let after_first = line.trim_start_matches(char::is_alphanumeric).trim_start_matches(is_padding);
    let mark = after_first.chars().next().filter(|c| SEPARATORS.contains(c));
    line.split(move |c| is_padding(c) || Some(c) == mark).filter(|field| !field.is_empty())
}

fn number(field: Option<&str>, name: &str) -> Result<u64> {
    let field = field.with_context(|| format!("the {name} is missing"))?;
    let parsed = match field.strip_prefix("0x").or_else(|| field.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => field.parse(),
    };
    parsed.ok().with_context(|| format!("the {name} must be a whole number from 0 to 2^64, in digits alone"))
}

fn align_bits(align: u64) -> Result<u8> {
    ensure!(align.is_power_of_two() && align <= MAX_SIZE, "the alignment must be a power of two up to 1 TiB");
    Ok(if align > PLAIN_ALIGN as u64 { align.ilog2() as u8 } else { 0 })
}
