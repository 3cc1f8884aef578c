//! Models of classic designs. They place blocks in an imaginary heap and touch no memory.

mod dlmalloc;
mod eheap;
mod extents;
mod lecture;
mod mappings;
mod power_of_two;
mod space;
mod tiny;

use std::mem::take;

use clap::ValueEnum;

use crate::outcome::{Curve, Kind, Outcome};
use crate::trace::{Action, Operation};
use extents::Extent;
use lecture::{Fit, Lecture, PerfectFit};

const PAGE: u64 = 4096;

/// Where a design puts its blocks. Sizes are those requested; extents include headers and padding.
trait Placement {
    /// `None` when the heap is full.
    fn allocate(&mut self, size: u64) -> Option<Extent>;
    /// Resizes without moving, if the design can.
    fn resize(&mut self, block: Extent, size: u64) -> Option<Extent>;
    fn free(&mut self, block: Extent);
    fn heap_size(&self) -> u64;
}

/// The designs that have a model.
#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Policy {
    /// The bound for the next three: their blocks, with no gaps
    PerfectFit,
    /// The lowest gap that fits
    FirstFit,
    /// The next gap that fits, from where the last search ended
    NextFit,
    /// The smallest gap that fits
    BestFit,
    /// Sizes rounded up to powers of two, as in mymalloc
    PowerOfTwo,
    /// 2-byte headers in a fixed heap, as in ++malloc
    Tiny,
    /// Bins, best fit and a designated victim
    Dlmalloc,
    /// A donor chunk and deferred merging
    Eheap,
}

impl Policy {
    fn placement(self, tiny_heap: u64) -> Box<dyn Placement> {
        match self {
            Self::PerfectFit => Box::new(PerfectFit::default()),
            Self::FirstFit => Box::new(Lecture::new(Fit::First)),
            Self::NextFit => Box::new(Lecture::new(Fit::Next)),
            Self::BestFit => Box::new(Lecture::new(Fit::Best)),
            Self::PowerOfTwo => Box::new(power_of_two::PowerOfTwo::new()),
            Self::Tiny => Box::new(tiny::Tiny::new(tiny_heap)),
            Self::Dlmalloc => Box::new(dlmalloc::Dlmalloc::new()),
            Self::Eheap => Box::new(eheap::Eheap::new()),
        }
    }
}

/// Runs a trace on one policy, and keeps its accounts.
pub struct Model {
    placement: Box<dyn Placement>,
    /// Each live block and its requested size, by block number.
    blocks: Vec<Option<(Extent, u64)>>,
    payload: u64,
    block_bytes: u64,
    peak_block_bytes: u64,
    outcome: Outcome,
    heap: Curve,
    /// The heap's size while this operation held both the old block and the new.
    heap_during_move: u64,
}

impl Model {
    pub fn new(policy: Policy, tiny_heap: u64) -> Self {
        let name = policy.to_possible_value().expect("no policy is hidden");
        Self {
            placement: policy.placement(tiny_heap),
            blocks: Vec::new(),
            payload: 0,
            block_bytes: 0,
            peak_block_bytes: 0,
            outcome: Outcome::new(name.get_name(), Kind::Policy),
            heap: Curve::default(),
            heap_during_move: 0,
        }
    }

    pub fn apply(&mut self, operation: &Operation, line: u64) {
        let number = operation.block as usize;
        self.blocks.resize(self.blocks.len().max(number + 1), None);
        let old = self.blocks[number];
        let new = if operation.action == Action::Free {
            old.inspect(|&(block, _)| self.placement.free(block));
            None
        } else if let Some(block) = self.place(old.map(|(block, _)| block), operation) {
            Some((block, operation.size))
        } else {
            self.outcome.failed += 1;
            self.outcome.first_failed_line.get_or_insert(line);
            old
        };
        self.blocks[number] = new;
        let ((old_block, old_size), (new_block, new_size)) =
            (old.unwrap_or_default(), new.unwrap_or_default());
        self.payload = self.payload + new_size - old_size;
        self.block_bytes = self.block_bytes + new_block.size - old_block.size;
        self.peak_block_bytes = self.peak_block_bytes.max(self.block_bytes);
        self.outcome.peak_payload = self.outcome.peak_payload.max(self.payload);
        self.heap.push(self.placement.heap_size().max(take(&mut self.heap_during_move)));
    }

    pub fn finish(self) -> Outcome {
        self.outcome.with_heap(self.heap.peak(), Some(self.peak_block_bytes), self.heap.values)
    }

    fn place(&mut self, old: Option<Extent>, operation: &Operation) -> Option<Extent> {
        // The models have no aligned allocation, so pad as a caller of their `malloc` would.
        let size = operation.size + (1u64 << operation.align_bits).saturating_sub(16);
        let Some(old) = old else { return self.placement.allocate(size) };
        self.placement.resize(old, size).or_else(|| {
            let new = self.placement.allocate(size)?;
            self.heap_during_move = self.placement.heap_size();
            self.placement.free(old);
            Some(new)
        })
    }
}

#[cfg(test)]
mod tests;
