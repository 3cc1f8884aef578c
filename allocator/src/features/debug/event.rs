//! Who did something to a block, when, and from where.

use core::fmt;

use super::call_stacks;
use crate::base::field::Field;
use crate::features::backtrace::store::CallStackId;
use crate::os::{self, log, tls};
use crate::thread::threads;

#[derive(Clone, Copy, Default)]
pub struct Event {
    /// The processor's time-stamp counter. Unlike `clock_gettime`, it cannot be replaced by code that allocates.
    pub ticks: u64,
    pub thread: u32,
    pub call_stack: Option<CallStackId>,
}

impl Event {
    pub fn now() -> Self {
        Self { ticks: os::time_stamp(), thread: thread(), call_stack: call_stacks::capture() }
    }
}

/// The kernel's id of this thread.
pub fn thread() -> u32 {
    let known = tls::cache().thread().map(|cache| cache.thread_id.get());
    known.filter(|&id| id != threads::UNKNOWN).unwrap_or_else(os::thread_id)
}

static START_TICKS: Field<u64> = Field::zero();
static START_MICROSECONDS: Field<u64> = Field::zero();

pub fn start_clock() {
    START_MICROSECONDS.set(os::precise_microseconds());
    START_TICKS.set(os::time_stamp());
}

/// Turns ticks into time, at the rate that they have had since the start.
pub struct Clock {
    ticks: u64,
    microseconds: u64,
}

impl Clock {
    pub fn read() -> Self {
        let microseconds = os::precise_microseconds() - START_MICROSECONDS.get();
        Self { ticks: os::time_stamp().saturating_sub(START_TICKS.get()).max(1), microseconds }
    }

    /// Since the start.
    pub fn microseconds_at(&self, event: &Event) -> u64 {
        let ticks = event.ticks.saturating_sub(START_TICKS.get());
        (u128::from(ticks) * u128::from(self.microseconds) / u128::from(self.ticks)) as u64
    }

    /// Logs `WHAT by thread ID at SECONDS s`, and then the event's call stack.
    pub fn log(&self, what: fmt::Arguments, event: &Event) {
        let time = self.microseconds_at(event);
        let (seconds, fraction) = (time / 1_000_000, time % 1_000_000);
        log::message(format_args!("{what} by thread {} at {seconds}.{fraction:06} s", event.thread));
        call_stacks::log(event.call_stack);
    }
}
