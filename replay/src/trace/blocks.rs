//! Follows the live blocks, to check each operation and to give blocks and threads small numbers.

use std::collections::{HashMap, VecDeque};

use anyhow::{Context, Result, ensure};

use super::syntax::Entry;
use super::{Action, Operation, Summary};

/// The address space of a process. It keeps every sum far from overflow.
const MAX_PAYLOAD: u64 = 1 << 47;

#[derive(Clone, Copy, Default)]
struct Block {
    size: u64,
    turn: u64,
}

#[derive(Default)]
pub struct Blocks {
    /// Operations on blocks from before the trace.
    pub inherited: u64,
    live: HashMap<u64, u32>,
    by_number: Vec<Block>,
    /// Reused oldest first, so that a replaying thread seldom waits for a number's last holder.
    spare: VecDeque<u32>,
    threads: HashMap<u64, u16>,
    payload: u64,
    summary: Summary,
}

impl Blocks {
    /// Returns `None` for the free of a block from before the trace.
    pub fn apply(&mut self, entry: &Entry, inherits: bool) -> Result<Option<Operation>> {
        let mut action = entry.action;
        let mut known = None;
        if matches!(action, Action::Resize | Action::Free) {
            known = self.live.remove(&entry.id);
            if known.is_none() {
                ensure!(inherits, "no live block has this id: it was never allocated, or is freed already");
                self.inherited += 1;
                if action == Action::Free {
                    return Ok(None);
                }
                action = Action::Allocate;
            }
        }
        let block = known.map_or_else(|| self.new_number(), Ok)?;
        if action == Action::Free {
            self.spare.push_back(block);
        } else {
            ensure!(self.live.insert(entry.new_id, block).is_none(), "a live block has this id already");
        }
        let next_thread = self.threads.len() as u16;
        let thread = *self.threads.entry(entry.thread).or_insert(next_thread);
        let turn = self.count(block, entry.size)?;
        Ok(Some(Operation { size: entry.size, turn, block, thread, align_bits: entry.align_bits, action }))
    }

    pub fn finish(self) -> Summary {
        Summary { blocks: self.by_number.len(), threads: self.threads.len(), ..self.summary }
    }

    fn new_number(&mut self) -> Result<u32> {
        if let Some(number) = self.spare.pop_front() {
            return Ok(number);
        }
        self.by_number.push(Block::default());
        u32::try_from(self.by_number.len() - 1).context("over the limit of 2^32 live blocks")
    }

    /// Accounts for a block's new size, and returns the operation's turn.
    fn count(&mut self, number: u32, size: u64) -> Result<u64> {
        let block = &mut self.by_number[number as usize];
        self.payload = self.payload - block.size + size;
        ensure!(self.payload <= MAX_PAYLOAD, "the live blocks are over the limit of 128 TiB");
        *block = Block { size, turn: block.turn + 1 };
        self.summary.operations += 1;
        if self.payload > self.summary.payload.peak() {
            self.summary.peak_after = self.summary.operations;
        }
        self.summary.payload.push(self.payload);
        Ok(block.turn - 1)
    }
}
