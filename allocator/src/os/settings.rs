//! What the user can set when the program starts, and what the program can set with `mallopt`.

use core::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use crate::base::config::{PURGE_DELAY_MS, TRUNCATION};
use crate::base::field::Field;
use crate::os::environment;
use crate::os::log;

const NEVER: u64 = u64::MAX;
const USUAL_DELAY_MS: u64 = 500;
const LONGEST_DELAY_MS: i64 = 86_400_000;
const NOT_SET: usize = usize::MAX;

static PURGE_DELAY: AtomicU64 = AtomicU64::new(if TRUNCATION { PURGE_DELAY_MS as u64 } else { NEVER });
static NO_HUGE_PAGES: Field<bool> = Field::zero();

/// `M_TRIM_THRESHOLD`: the free bytes to keep.
pub static TRIM_THRESHOLD: Parameter = Parameter(AtomicUsize::new(NOT_SET));
/// `M_MMAP_MAX`: how many allocations may have a mapping of their own.
pub static MOST_MAPPINGS: Parameter = Parameter(AtomicUsize::new(NOT_SET));
/// `M_ARENA_MAX`: how many arenas threads may have.
pub static MOST_ARENAS: Parameter = Parameter(AtomicUsize::new(NOT_SET));

/// A parameter of `mallopt`.
pub struct Parameter(AtomicUsize);

impl Parameter {
    /// Its value, if the program has set one.
    #[inline]
    pub fn get(&self) -> Option<usize> {
        Some(self.0.load(Relaxed)).filter(|&value| value != NOT_SET)
    }

    /// Sets it for every thread. Values beyond the address space all mean "no limit".
    pub fn set(&self, value: usize) {
        self.0.store(value.min(1 << 48), Relaxed);
    }
}

pub fn read_environment() {
    if let Some(text) = environment::variable("DFWMALLOC_PURGE_DELAY_MS").filter(|text| !text.is_empty()) {
        match str::from_utf8(text).map(|text| if text == "off" { Ok(-1) } else { text.parse() }) {
            Ok(Ok(..0)) => PURGE_DELAY.store(NEVER, Relaxed),
            Ok(Ok(delay @ 0..=LONGEST_DELAY_MS)) => PURGE_DELAY.store(delay as u64, Relaxed),
            _ => log::message(format_args!(
                "ignoring DFWMALLOC_PURGE_DELAY_MS: give milliseconds from 0 to {LONGEST_DELAY_MS}, or -1 for never"
            )),
        }
    }
    NO_HUGE_PAGES.set(environment::variable("DFWMALLOC_HUGE_PAGES") == Some(b"0"));
}

/// How long free pages wait before they go back to the kernel; `None` if they stay.
#[inline]
pub fn purge_delay() -> Option<u64> {
    Some(PURGE_DELAY.load(Relaxed)).filter(|&delay| delay != NEVER)
}

/// Whether the user, or the build, has asked for free pages to stay longer than usual.
pub fn has_long_delay() -> bool {
    PURGE_DELAY.load(Relaxed) > USUAL_DELAY_MS
}

pub fn huge_pages_allowed() -> bool {
    !NO_HUGE_PAGES.get()
}

/// Whether the program follows the usual recipe against page faults: with no separate mappings, it touches and frees
/// one large block, and expects that reserve to serve every later size.
#[inline]
pub fn has_reserve() -> bool {
    MOST_MAPPINGS.get() == Some(0)
}
