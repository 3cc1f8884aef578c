//! Reads a trace, ours or the malloc lab's, as a stream of checked operations.

mod blocks;
mod syntax;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use dfwmalloc_cli::display::{Count, printable, shorten};
use dfwmalloc_cli::input::{self, Lines};

use blocks::Blocks;
use syntax::{Entry, Parser};

const MAX_LINE: usize = 1 << 16;
/// The largest block, in bytes.
pub const MAX_SIZE: u64 = 1 << 40;

/// What an operation does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, bytemuck::NoUninit, bytemuck::CheckedBitPattern)]
#[repr(u8)]
pub enum Action {
    Allocate,
    AllocateZeroed,
    Resize,
    Free,
}

/// One step of a trace. It is plain data, so that a child process can read it from a file.
#[derive(Clone, Copy, Debug, bytemuck::NoUninit, bytemuck::CheckedBitPattern)]
#[repr(C)]
pub struct Operation {
    /// The requested size; 0 for a free.
    pub size: u64,
    /// How many earlier operations have this block number.
    pub turn: u64,
    /// A small number, which another block takes after this one is freed.
    pub block: u32,
    /// Threads are numbered in the order of their first operation.
    pub thread: u16,
    /// The base-2 logarithm of the alignment; 0 for that of `malloc`.
    pub align_bits: u8,
    pub action: Action,
}

/// What is known of a trace once it has been read.
#[derive(Default)]
pub struct Summary {
    pub operations: u64,
    /// One more than the highest block number.
    pub blocks: usize,
    pub threads: usize,
    pub payload: crate::outcome::Curve,
    /// The number of operations after which the payload first peaks.
    pub peak_after: u64,
}

/// Hands each operation and its line number to `visit`. Memory use follows the live blocks alone.
/// Warns on standard error if the trace may not be the whole story.
pub fn read(path: &Path, visit: impl FnMut(&Operation, u64) -> Result<()>) -> Result<Summary> {
    read_operations(path, visit).with_context(|| input::name(path))
}

fn read_operations(path: &Path, mut visit: impl FnMut(&Operation, u64) -> Result<()>) -> Result<Summary> {
    let mut lines = Lines::new(input::open(path)?, MAX_LINE)?;
    let (mut parser, mut blocks) = (Parser::default(), Blocks::default());
    while let Some(line) = lines.next_line()? {
        let entry = parser.parse(line.text);
        let step = |entry: Entry| blocks.apply(&entry, parser.inherits);
        match entry.and_then(|entry| entry.map_or(Ok(None), step)) {
            Ok(Some(operation)) => visit(&operation, line.number)?,
            Ok(None) => {}
            Err(error) => bail!("line {}: `{}`: {error}", line.number, printable(&shorten(line.text, 60))),
        }
    }
    let inherited = blocks.inherited;
    let summary = blocks.finish();
    ensure!(summary.operations > 0, "no operations: a trace has lines such as `a 0 24`, `r 0 48` and `f 0`");
    let mut warnings = parser.warnings();
    if inherited > 0 {
        warnings.push(format!(
            "blocks from before a fork or before recording began are left out; the trace frees or resizes {} of them",
            Count(inherited)
        ));
    }
    for warning in warnings {
        crate::say(format_args!("{}: {warning}", input::name(path)));
    }
    Ok(summary)
}
