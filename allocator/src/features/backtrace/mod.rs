//! Call stacks, for site sampling and the debug heap.
//!
//! [`capture`] follows the unwind tables that every x86-64 program carries, so it needs no frame
//! pointers. Nothing here allocates, or from glibc 2.35 on takes a lock, which makes it safe inside `malloc`,
//! in a signal handler, during `dlopen` or an exception, and across `fork`. A call stack ends early at code
//! without tables, such as a JIT compiler's.
//!
//! `unwind` → `rules` → `eh_frame` → `modules` → `loader` → `object`. `store` keeps each distinct call stack once, and
//! `recent` recognises those of a moment ago.

mod cursor;
mod eh_frame;
pub mod loader;
pub mod modules;
mod object;
mod readable;
pub mod recent;
pub mod rules;
pub mod storage;
pub mod store;
#[cfg(test)]
mod tests;
pub mod unwind;

use core::fmt;

pub use readable::Readable;
pub use unwind::capture;

/// The most frames that a stored call stack has.
pub const MAX_FRAMES: usize = 64;

/// Shows a frame as `PATH+0xOFFSET (build id HEX)`, which `dfwmalloc-fragtool resolve` turns into names.
/// The offset is one less than the return address, so that it lies in the call.
pub struct Frame(pub usize);

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(module) = modules::all().find(|module| (module.start..module.end).contains(&self.0)) else {
            return write!(out, "{:#x}", self.0);
        };
        for chunk in module.path().utf8_chunks() {
            out.write_str(chunk.valid())?;
            chunk.invalid().iter().try_for_each(|byte| write!(out, "\\x{byte:02x}"))?;
        }
        write!(out, "+{:#x}", (self.0 - 1).wrapping_sub(module.bias))?;
        if !module.build_id().is_empty() {
            out.write_str(" (build id ")?;
            module.build_id().iter().try_for_each(|byte| write!(out, "{byte:02x}"))?;
            out.write_str(")")?;
        }
        Ok(())
    }
}
