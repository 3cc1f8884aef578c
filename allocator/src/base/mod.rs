//! Arithmetic and constants: what an address says, bitmasks, size classes and the build options.

pub mod address;
pub mod bits;
pub mod config;
pub mod field;
pub mod size_class;
