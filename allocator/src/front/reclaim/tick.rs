//! Noticing time without a thread of our own. Every so many calls a thread looks at the clock: a tick.

use super::pass;
use crate::os::{self, settings};
use crate::store::allowance;
use crate::thread::ThreadCache;

/// Calls between ticks: none in a quiet thread, so that it notices time passing. The number doubles with each tick,
/// up to the first of these, and up to the second while the clock does not move.
const WARY_INTERVAL: usize = 64;
const BUSY_INTERVAL: usize = 2048;
/// A thread is quiet if this long passes between two ticks.
const QUIET_MS: u64 = 9;
/// After this much was freed, a thread counts as quiet again: that may have been the end of its work.
const LARGE_FREE: usize = 4 << 20;

/// Which kind of call is being made.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Allocate,
    /// It never lengthens the interval, so the first call after a long run of frees looks at the clock.
    Free,
}

/// Counts work that did not go through the fast path as so many calls. The caller holds no lock.
#[inline]
pub fn note_batch(thread: &'static ThreadCache, call: Call) {
    thread.cache.countdown.update(|left| left.wrapping_sub(WARY_INTERVAL));
    tick_if_due(thread, call);
}

/// The caller holds no lock.
#[inline(always)]
pub fn tick_if_due(thread: &'static ThreadCache, call: Call) {
    if (thread.cache.countdown.get() as isize) < 0 {
        tick(thread, call);
    }
}

#[inline(never)]
fn tick(thread: &'static ThreadCache, call: Call) {
    let (ticker, countdown) = (&thread.ticker, &thread.cache.countdown);
    // First, in case a program has replaced the clock with one that allocates.
    countdown.set(i32::MAX as usize);
    let Some(delay) = settings::purge_delay() else {
        // Time does not matter, so a thread counts as busy after so many calls.
        if ticker.interval.get() == BUSY_INTERVAL {
            return thread.settle();
        }
        ticker.interval.set(BUSY_INTERVAL);
        return countdown.set(BUSY_INTERVAL);
    };
    let now = os::coarse_milliseconds();
    let idle_ms = now.wrapping_sub(ticker.last_tick.get());
    let longer = if call == Call::Allocate { ticker.interval.get() * 2 + 1 } else { ticker.interval.get() };
    let mut interval = match idle_ms {
        0 => longer.min(BUSY_INTERVAL),
        1..QUIET_MS => longer.min(WARY_INTERVAL),
        _ => 0,
    };
    if interval == BUSY_INTERVAL {
        thread.settle();
    }
    let spare = allowance::spare();
    if spare > ticker.least_spare.get() + LARGE_FREE {
        interval = 0;
    }
    ticker.least_spare.update(|least| if interval == 0 { spare } else { least.min(spare) });
    ticker.last_tick.set(now);
    ticker.interval.set(interval);
    give_back(thread, now, delay, idle_ms);
    let interval = if pass::is_running() { interval.min(WARY_INTERVAL) } else { interval };
    countdown.set(interval);
}

fn give_back(thread: &'static ThreadCache, now: u64, delay: u64, idle_ms: u64) {
    let seen = &thread.ticker.pass;
    pass::collect_if_grown(now);
    if pass::is_due(now) {
        // A thread that ticks is not idle, however long ago its last tick was.
        seen.update(|seen| seen.max(pass::number()));
        pass::advance(now, delay, if idle_ms == now { 0 } else { idle_ms });
    }
    // Slots that lie unused in a supply would pin their pages for good.
    if seen.get() != pass::number() {
        seen.set(pass::number());
        thread.flush_all();
    }
}
