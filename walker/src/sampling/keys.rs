//! How a sampled allocation's record is found, and how its time is kept.

use crate::source::PAGE;

/// The table of sheets has `1 << BUCKET_BITS` buckets.
pub const BUCKET_BITS: u32 = 16;
const HEAT_BITS: u32 = 16;
/// Heat halves every `1 << COOLING_BITS` milliseconds.
const COOLING_BITS: u32 = 8;

/// A page's address, plus the log of the bytes that one of its records stands for.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(transparent)]
pub struct Key(pub u64);

impl Key {
    /// For an allocation whose neighbours start at least `spacing` bytes away.
    #[inline(always)]
    pub fn new(address: u64, spacing: u64) -> Self {
        Self(address & !(PAGE - 1) | u64::from(spacing.clamp(8, PAGE).ilog2()))
    }

    /// Neighbouring pages get neighbouring buckets, so that a small heap touches little of the table.
    #[inline(always)]
    pub fn bucket(self) -> usize {
        let far = (self.0 >> 30).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BUCKET_BITS);
        ((self.0 >> 14) + far) as usize % (1 << BUCKET_BITS)
    }

    /// The records in its sheet.
    pub fn record_count(self) -> usize {
        PAGE as usize >> (self.0 % 64)
    }

    /// The record of the allocation at an address on the page.
    #[inline(always)]
    pub fn index_of(self, address: u64) -> usize {
        (address as usize % PAGE as usize) >> (self.0 % 64)
    }
}

/// When a slot was last allocated, and its *heat*: how often that has happened of late.
#[derive(Clone, Copy)]
pub struct Stamp(pub u64);

impl Stamp {
    /// On the monotonic clock.
    pub fn milliseconds(self) -> u64 {
        self.0 >> HEAT_BITS
    }

    /// How often it was allocated of late.
    pub fn heat(self) -> u64 {
        self.0 % (1 << HEAT_BITS)
    }

    /// The stamp after one more allocation.
    #[inline(always)]
    pub fn reused_at(self, now: u64) -> Self {
        let halvings = (now >> COOLING_BITS).wrapping_sub(self.milliseconds() >> COOLING_BITS);
        let heat = (self.heat() >> halvings.min(HEAT_BITS.into())) + 1;
        Self(now << HEAT_BITS | heat.min((1 << HEAT_BITS) - 1))
    }
}
