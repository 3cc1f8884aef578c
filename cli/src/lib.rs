//! What the command-line tools share: reading text, writing files and printing numbers. It knows nothing of heaps.

#![forbid(unsafe_code)]

pub mod display;
pub mod input;
pub mod output;
pub mod series;
