//! The timed pass. Once in each delay it goes over all caches and arenas, and gives back what has stayed free since
//! the pass before. It has no thread of its own: whichever thread finds it due does the next slice.

use crate::base::field::{Field, Link};
use crate::os::guarded::{Guarded, Patience};
use crate::os::{self, Deadline};
use crate::store::arena::{Arena, registry};
use crate::store::{allowance, huge};
use crate::thread::{ThreadCache, collect, threads};

/// How long a pass holds up one call, give or take a control block. A thread that has just been idle gives it a share
/// of that time, up to the longer limit, or a program with few calls would never see the end of it.
const SLICE_MICROSECONDS: u64 = 1500;
const LONGEST_SLICE_MICROSECONDS: u64 = 20_000;
const SLICE_MICROSECONDS_FOR_EACH_IDLE_MS: u64 = 50;

/// Growth also collects from idle threads, because what they all hold could outweigh the heap. It takes this much
/// for each cache.
const GROWTH_FOR_EACH_CACHE: usize = 16 << 10;
const LEAST_GROWTH: usize = 1 << 20;

/// These are written under the lock of `PROGRESS`, and any thread may read them.
static NUMBER: Field<usize> = Field::zero();
static DUE: Field<u64> = Field::zero();
static IS_RUNNING: Field<bool> = Field::zero();
/// The growth at the moment when it last collected from idle threads.
static GROWTH_ANSWERED: Field<usize> = Field::zero();

struct Progress {
    began: Field<u64>,
    next_cache: Link<ThreadCache>,
    next_arena: Link<Arena>,
    is_inside_arena: Field<bool>,
}

static PROGRESS: Guarded<Progress> = Guarded::new(Progress {
    began: Field::zero(),
    next_cache: Link::none(),
    next_arena: Link::none(),
    is_inside_arena: Field::zero(),
});

/// How many passes have begun.
pub fn number() -> usize {
    NUMBER.get()
}

pub fn is_due(now: u64) -> bool {
    now >= DUE.get()
}

pub fn is_running() -> bool {
    IS_RUNNING.get()
}

/// Does one slice, unless another thread is at it. Returns when the next is due.
pub fn advance(now: u64, delay: u64, idle_ms: u64) -> u64 {
    let Some(progress) = PROGRESS.lock_with(Patience::Skip).filter(|_| is_due(now)) else { return DUE.get() };
    if progress.began.get() == 0 {
        // Nothing has been free for long yet, and a short program should not pay for a pass.
        progress.began.set(now);
    } else {
        if !is_running() {
            progress.begin(now);
        }
        let slice = idle_ms.saturating_mul(SLICE_MICROSECONDS_FOR_EACH_IDLE_MS);
        let deadline =
            Deadline::after_microseconds(slice.clamp(SLICE_MICROSECONDS, LONGEST_SLICE_MICROSECONDS));
        let sweep = || progress.sweep_arenas(deadline) && huge::continue_pass(deadline);
        IS_RUNNING
            .set(!(progress.collect_from_idle_threads(deadline) && (allowance::is_all_wanted() || sweep())));
    }
    let next = if is_running() { os::coarse_milliseconds() } else { progress.began.get() + delay };
    DUE.set(next.max(now) + 1);
    DUE.get()
}

/// If enough fresh pages have been taken, collects from the threads that are not at work just now.
#[inline]
pub fn collect_if_grown(now: u64) {
    if threads::count() < 2 {
        return;
    }
    let step = (threads::count() * GROWTH_FOR_EACH_CACHE).max(LEAST_GROWTH).max(allowance::resident() / 8);
    if allowance::growth().wrapping_sub(GROWTH_ANSWERED.get()) > step
        && let Some(_progress) = PROGRESS.lock_with(Patience::Skip)
    {
        GROWTH_ANSWERED.set(allowance::growth());
        collect::from(threads::all().filter(|cache| cache.ticker.last_tick.get() < now), Patience::Skip);
    }
}

impl Progress {
    fn begin(&self, now: u64) {
        NUMBER.add(1);
        self.began.set(now);
        self.next_cache.set(threads::all().next());
        self.next_arena.set(registry::all().next());
        self.is_inside_arena.set(false);
        allowance::begin_pass();
        huge::begin_pass();
    }

    /// Takes the slots of threads that have not ticked since the pass before. Returns whether it got to the end.
    fn collect_from_idle_threads(&self, deadline: Deadline) -> bool {
        while let Some(first) = self.next_cache.get() {
            let batch = threads::starting_at(Some(first)).take(collect::BATCH);
            let batch = batch.inspect(|cache| self.next_cache.set(cache.older.get()));
            collect::from(batch.filter(|cache| cache.ticker.pass.get() + 1 < number()), Patience::Wait);
            if deadline.has_passed() {
                return false;
            }
        }
        true
    }

    /// Returns whether it got to the end.
    fn sweep_arenas(&self, deadline: Deadline) -> bool {
        while let Some(locked) = self.next_arena.get().map(Arena::lock) {
            let (blocks, regular) = (locked.blocks(), locked.regular());
            if !self.is_inside_arena.get() {
                self.is_inside_arena.set(true);
                blocks.begin_pass();
                regular.begin_pass();
            }
            if !(blocks.continue_pass(deadline) && regular.continue_pass(deadline)) {
                return false;
            }
            blocks.unmap_long_ends();
            self.is_inside_arena.set(false);
            self.next_arena.set(locked.arena.older.get());
        }
        true
    }
}
