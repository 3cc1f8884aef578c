//! The variables that control sampling.

use core::ops::RangeInclusive;

use crate::features::backtrace::MAX_FRAMES;
use crate::os::environment;
use crate::os::log;

pub const DEFAULT_RATE: u64 = 64;
const MAX_RATE: u64 = 65536;
const DEFAULT_DEPTH: u64 = 16;

pub struct Settings {
    /// One page in this many is sampled.
    pub rate: u64,
    /// The most frames in a call stack.
    pub depth: usize,
}

/// `None` if sampling is off.
pub fn read() -> Option<Settings> {
    environment::is_on("DFWMALLOC_SITES").then(|| Settings {
        rate: number("DFWMALLOC_SITES_RATE", DEFAULT_RATE, 1..=MAX_RATE),
        depth: number("DFWMALLOC_SITES_DEPTH", DEFAULT_DEPTH, 1..=MAX_FRAMES as u64) as usize,
    })
}

/// A variable that holds a whole number. Any other value gets a message and the default.
pub fn number(name: &str, default: u64, allowed: RangeInclusive<u64>) -> u64 {
    let Some(text) = environment::variable(name).filter(|text| !text.is_empty()) else { return default };
    let given = str::from_utf8(text).ok().and_then(|text| text.parse().ok());
    given.filter(|number| allowed.contains(number)).unwrap_or_else(|| {
        log::message(format_args!(
            "ignoring {name}: give a whole number from {} to {}",
            allowed.start(),
            allowed.end()
        ));
        default
    })
}
