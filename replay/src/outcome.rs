//! What a replay found for one contender.

use serde::Serialize;

const MAX_POINTS: usize = 400;

/// A quantity over the operations, in bounded memory: the highest value in each stretch of them.
#[derive(Default)]
pub struct Curve {
    pub values: Vec<u64>,
    stride_bits: u32,
    count: u64,
    peak: u64,
}

impl Curve {
    pub fn push(&mut self, value: u64) {
        if self.count == (MAX_POINTS as u64) << self.stride_bits {
            self.values = self.values.chunks(2).map(|pair| pair[0].max(pair[1])).collect();
            self.stride_bits += 1;
        }
        match self.values.get_mut((self.count >> self.stride_bits) as usize) {
            Some(highest) => *highest = value.max(*highest),
            None => self.values.push(value),
        }
        self.count += 1;
        self.peak = self.peak.max(value);
    }

    /// The number of operations that each value stands for.
    pub fn stride(&self) -> u64 {
        1 << self.stride_bits
    }

    pub fn peak(&self) -> u64 {
        self.peak
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    #[default]
    Policy,
    Allocator,
}

/// One row of the table, and one object of the JSON. Sizes are in bytes.
#[derive(Default, Serialize)]
pub struct Outcome {
    pub name: String,
    pub kind: Kind,
    pub peak_payload: u64,
    pub peak_heap: u64,
    /// `peak_heap / peak_payload - 1`; unknown with no payload.
    pub overhead: Option<f64>,
    /// Headers and rounding; unknown for an allocator with no `malloc_usable_size`.
    pub internal: Option<u64>,
    /// The rest of the overhead.
    pub external: Option<u64>,
    /// The time of one pass over the trace, for real allocators.
    pub seconds: Option<f64>,
    /// Requests that did not fit a fixed heap.
    pub failed: u64,
    pub first_failed_line: Option<u64>,
    /// The heap's size, at the points of the payload's curve.
    #[serde(skip)]
    pub curve: Vec<u64>,
}

impl Outcome {
    pub fn new(name: &str, kind: Kind) -> Self {
        Self { name: name.to_owned(), kind, ..Self::default() }
    }

    /// Derives the overhead and its parts. `peak_blocks` is the payload with headers and rounding.
    pub fn with_heap(self, peak_heap: u64, peak_blocks: Option<u64>, curve: Vec<u64>) -> Self {
        let waste = peak_heap - self.peak_payload;
        // A real allocator's rounding need not be resident.
        let internal = peak_blocks.map(|bytes| bytes.saturating_sub(self.peak_payload).min(waste));
        let external = internal.map(|internal| waste - internal);
        let overhead = (self.peak_payload > 0).then(|| waste as f64 / self.peak_payload as f64);
        Self { peak_heap, overhead, internal, external, curve, ..self }
    }
}
