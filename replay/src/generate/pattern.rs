//! Small stress patterns in the manner of memgrind. Each fits the `tiny` policy's 4 KiB.

use std::io;

use clap::ValueEnum;
use fastrand::Rng;

use super::Writer;

#[derive(Clone, Copy, ValueEnum)]
pub enum Pattern {
    /// Allocate 1 byte and free it, 150 times
    Pairs,
    /// Allocate 50 single bytes and free them all, three times
    Batches,
    /// Allocate or free at random, until 50 single bytes were allocated
    RandomBytes,
    /// The same with sizes from 1 to 64
    RandomSizes,
    /// Free every other block, then ask for blocks too large for the gaps
    Holes,
    /// Double a buffer again and again, with a small block after each step
    Vector,
}

impl Pattern {
    pub(super) fn write(self, trace: &mut Writer, random: &mut Rng) -> io::Result<()> {
        match self {
            Self::Pairs => batches(trace, 150, 1),
            Self::Batches => batches(trace, 3, 50),
            Self::RandomBytes => coin_tosses(trace, random, 1),
            Self::RandomSizes => coin_tosses(trace, random, 64),
            Self::Holes => {
                (0..60).try_for_each(|id| trace.allocate(id, 32))?;
                (0..60).step_by(2).try_for_each(|id| trace.free(id))?;
                (0..60).step_by(2).try_for_each(|id| trace.allocate(id, 64))?;
                (0..60).try_for_each(|id| trace.free(id))
            }
            Self::Vector => {
                trace.allocate(0, 8)?;
                (1..8).try_for_each(|id| trace.allocate(id, 16).and_then(|()| trace.resize(0, 8 << id)))?;
                (0..8).try_for_each(|id| trace.free(id))
            }
        }
    }
}

fn batches(trace: &mut Writer, rounds: usize, blocks: usize) -> io::Result<()> {
    (0..rounds).try_for_each(|_| {
        (0..blocks).try_for_each(|id| trace.allocate(id, 1))?;
        (0..blocks).try_for_each(|id| trace.free(id))
    })
}

fn coin_tosses(trace: &mut Writer, random: &mut Rng, largest: usize) -> io::Result<()> {
    let mut live = Vec::new();
    for id in 0..50 {
        while !live.is_empty() && random.bool() {
            trace.free(live.swap_remove(random.usize(..live.len())))?;
        }
        trace.allocate(id, random.usize(1..=largest))?;
        live.push(id);
    }
    live.into_iter().try_for_each(|id| trace.free(id))
}
