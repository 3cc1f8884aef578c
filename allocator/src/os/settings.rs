//! What the user can set when the program starts.

use core::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::base::config::{PURGE_DELAY_MS, TRUNCATION};
use crate::base::field::Field;
use crate::os::environment;
use crate::os::log;

const NEVER: u64 = u64::MAX;
const LONGEST_DELAY_MS: i64 = 86_400_000;

static PURGE_DELAY: AtomicU64 = AtomicU64::new(if TRUNCATION { PURGE_DELAY_MS as u64 } else { NEVER });
static NO_HUGE_PAGES: Field<bool> = Field::zero();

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

pub fn huge_pages_allowed() -> bool {
    !NO_HUGE_PAGES.get()
}
