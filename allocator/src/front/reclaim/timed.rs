//! Giving memory back after a delay, without a thread of our own.
//!
//! Every so many calls a thread looks at the clock: a tick. Once in each delay, a pass goes over all
//! caches and arenas and gives back what has stayed free since the pass before. Whichever thread ticks
//! does the next slice of it.

use core::sync::atomic::AtomicU32;

use crate::base::field::{Field, Link};
use crate::features::sites;
use crate::os;
use crate::os::lock::Lock;
use crate::os::settings;
use crate::store::arena::{Arena, registry};
use crate::store::huge;
use crate::thread::{ThreadCache, threads};

use super::Patience;

/// The longest that a pass holds up one call, give or take a control block.
const SLICE_MICROSECONDS: u64 = 2000;
/// Calls between ticks: few in a quiet thread, so that it notices time passing; many in a busy one.
const QUIET_INTERVAL: usize = 4;
const WARY_INTERVAL: usize = 64;
const BUSY_INTERVAL: usize = 2048;
/// A thread is quiet if this long passes between two ticks.
const QUIET_MS: u64 = 9;
/// A heap's unused end is unmapped once it is this long.
const SMALLEST_TRUNCATION: usize = 8 << 20;

/// When a slice must end.
#[derive(Clone, Copy)]
pub struct Deadline(u64);

impl Deadline {
    pub fn has_passed(self) -> bool {
        os::precise_microseconds() >= self.0
    }
}

/// A thread's own view of time. All zeros is valid.
#[repr(C)]
pub struct Ticker {
    interval: Field<usize>,
    last_tick: Field<u64>,
    /// The pass that was the latest at the last tick.
    pass: Field<usize>,
}

/// Held while doing a slice, and over the fields of `PASS`.
pub static PASS_LOCK: Lock = Lock(AtomicU32::new(0));

struct Pass {
    number: Field<usize>,
    /// When the next slice is due.
    due: Field<u64>,
    began: Field<u64>,
    is_running: Field<bool>,
    next_cache: Link<ThreadCache>,
    next_arena: Link<Arena>,
    is_inside_arena: Field<bool>,
}

static PASS: Pass = Pass {
    number: Field::zero(),
    due: Field::zero(),
    began: Field::zero(),
    is_running: Field::zero(),
    next_cache: Link::none(),
    next_arena: Link::none(),
    is_inside_arena: Field::zero(),
};

/// Counts work that did not go through the fast path as so many calls. The caller holds no lock.
#[inline]
pub fn note_batch(thread: &'static ThreadCache) {
    thread.cache.countdown.update(|left| left.wrapping_sub(WARY_INTERVAL));
    tick_if_due(thread);
}

/// The caller holds no lock.
#[inline(always)]
pub fn tick_if_due(thread: &'static ThreadCache) {
    if (thread.cache.countdown.get() as isize) < 0 {
        tick(thread);
    }
}

#[inline(never)]
fn tick(thread: &'static ThreadCache) {
    let (ticker, countdown) = (&thread.ticker, &thread.cache.countdown);
    if sites::is_counting(&thread.cache) {
        return;
    }
    // First, in case a program has replaced the clock with one that allocates.
    countdown.set(sites::countdown_bias() + i32::MAX as usize);
    let Some(delay) = settings::purge_delay() else { return };
    let now = os::coarse_milliseconds();
    let interval = match now.wrapping_sub(ticker.last_tick.get()) {
        0 => (ticker.interval.get() * 2).min(BUSY_INTERVAL),
        1..QUIET_MS => WARY_INTERVAL,
        _ => QUIET_INTERVAL,
    };
    ticker.last_tick.set(now);
    ticker.interval.set(interval);
    if now >= PASS.due.get() {
        // A thread that ticks is not idle, however long ago its last tick was.
        ticker.pass.update(|pass| pass.max(PASS.number.get()));
        advance(now, delay);
    }
    // Slots that lie unused on a supply would pin their pages for good.
    if ticker.pass.get() != PASS.number.get() {
        ticker.pass.set(PASS.number.get());
        thread.flush_all();
    }
    let interval = if PASS.is_running.get() { interval.min(WARY_INTERVAL) } else { interval };
    countdown.set(sites::countdown_bias() + interval);
}

/// Does one slice, unless another thread is at it. Returns when the next is due.
pub(super) fn advance(now: u64, delay: u64) -> u64 {
    let Some(_guard) = PASS_LOCK.try_lock().filter(|_| now >= PASS.due.get()) else { return PASS.due.get() };
    if PASS.began.get() == 0 {
        // Nothing has been free for long yet, and a short program should not pay for a pass.
        PASS.began.set(now);
    } else {
        if !PASS.is_running.get() {
            begin(now);
        }
        let deadline = Deadline(os::precise_microseconds() + SLICE_MICROSECONDS);
        PASS.is_running
            .set(!(rob_idle_threads(deadline) && sweep_arenas(deadline) && huge::continue_pass(deadline)));
    }
    let next = if PASS.is_running.get() { os::coarse_milliseconds() } else { PASS.began.get() + delay };
    PASS.due.set(next.max(now) + 1);
    PASS.due.get()
}

fn begin(now: u64) {
    PASS.number.add(1);
    PASS.began.set(now);
    PASS.next_cache.set(threads::all().next());
    PASS.next_arena.set(registry::all().next());
    huge::begin_pass();
}

/// Takes the slots of threads that have not ticked since the pass before. Returns whether it got to the end.
fn rob_idle_threads(deadline: Deadline) -> bool {
    while let Some(cache) = PASS.next_cache.get() {
        PASS.next_cache.set(cache.older.get());
        if cache.ticker.pass.get() + 1 < PASS.number.get() && cache.may_hold_slots() {
            cache.rob(Patience::Wait);
            if deadline.has_passed() {
                return false;
            }
        }
    }
    true
}

/// Returns whether it got to the end.
fn sweep_arenas(deadline: Deadline) -> bool {
    while let Some(locked) = PASS.next_arena.get().map(Arena::lock) {
        let (blocks, regular) = (locked.blocks(), locked.regular());
        if !PASS.is_inside_arena.get() {
            PASS.is_inside_arena.set(true);
            blocks.usage.begin_pass();
            regular.usage.begin_pass();
            blocks.begin_pass();
            regular.begin_pass();
        }
        if !(blocks.continue_pass(deadline) && regular.continue_pass(deadline)) {
            return false;
        }
        blocks.unmap_unused(SMALLEST_TRUNCATION, &mut 0);
        regular.unmap_unused(SMALLEST_TRUNCATION, &mut 0);
        if blocks.usage.spare() + regular.usage.spare() > 0 {
            super::note_spare(locked.arena);
        }
        PASS.is_inside_arena.set(false);
        PASS.next_arena.set(locked.arena.older.get());
    }
    true
}
