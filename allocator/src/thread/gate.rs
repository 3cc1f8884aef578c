//! The gate that a call passes before it takes any lock. `fork` closes it and waits until no call is inside,
//! so the child gets a heap in which nothing is half done.
//!
//! After our handler, `fork` goes on to take other locks: glibc's own, and those of handlers that were
//! registered before ours. A thread that holds one of them, and waits at the gate, would hang both. So a call
//! waits only briefly. Then it is refused, and makes do without changing the heap.

use core::cell::Cell;
use core::mem::MaybeUninit;
use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, SeqCst};

use super::{ThreadCache, threads};
use crate::base::field::Field;
use crate::os::fork::{FORKING, READING, Turn, wait_briefly, wake_all};
use crate::os::per_thread::per_thread;
use crate::os::sync::{SPINS, heavy_barrier, light_barrier, spin_loop};
use crate::os::{log, tls};

const OPEN: u32 = 0;
/// `fork` is waiting for the calls that are inside.
const CLOSING: u32 = 1;
/// No call is inside, other than the forking thread's.
const CLOSED: u32 = 2;
static STATE: AtomicU32 = AtomicU32::new(OPEN);

/// A call counts its sleeps, so the time for which the kernel stops it, while it copies the process, is left out.
const SLEEP_MICROSECONDS: u32 = 1000;
/// How many sleeps a call waits for a `fork`. Once one has been stuck, the program is likely to do it again.
const FIRST_PATIENCE: u32 = 100;
const LATER_PATIENCE: u32 = 1;
/// After so many, a call goes in although the gate is closing: one that is inside may be waiting for its thread.
const PATIENCE_WHILE_CLOSING: u32 = 100;
/// One in so many refused calls sleeps, which bounds the memory that they take while a `fork` is stuck for long.
const REFUSALS_FOR_EACH_SLEEP: usize = 64;
/// How long `fork` sleeps between looks at the calls that are inside.
const POLL_MICROSECONDS: u32 = 50;
const POLLS_WHILE_STOPPING: usize = 2000;

static HAS_BEEN_STUCK: Field<bool> = Field::zero();
/// How many calls the present `fork` has refused.
static REFUSALS: Field<usize> = Field::zero();
/// Calls that are inside, other than those that their thread's cache counts.
static OTHER_CALLS: AtomicU32 = AtomicU32::new(0);

/// A thread's passes and refusals that its cache does not count.
#[repr(C)]
struct Nesting {
    depth: Field<usize>,
    /// Whether the outermost of them holds `turn`.
    has_turn: Field<bool>,
    turn: Cell<MaybeUninit<Turn>>,
}

per_thread!(Nesting);

/// Leave to take locks, with the counter that it is entered in.
#[must_use]
pub struct Pass(Option<&'static Field<usize>>);

/// A `fork` is stuck. While this exists the heap stands still, and may be locked and read, but not changed.
#[must_use]
pub struct Refusal(());

/// For a call that has a way to go on if it is refused. Passes nest, also inside a refusal.
#[inline(always)]
pub fn enter() -> Result<Pass, Refusal> {
    if let Some(thread) = tls::cache().thread() {
        thread.calls_inside.add(1);
        // Pairs with the barrier in `close`: either `fork` sees this call, or the call sees the gate closing.
        light_barrier();
        if STATE.load(Acquire) == OPEN {
            return Ok(Pass(Some(&thread.calls_inside)));
        }
        thread.calls_inside.subtract(1);
    }
    enter_without_cache()
}

/// Like [`enter`], and the thread may give up its cache meanwhile.
#[inline(always)]
pub fn enter_without_cache() -> Result<Pass, Refusal> {
    if is_admitted(true) { Ok(Pass(None)) } else { Err(Refusal(())) }
}

/// For a call that cannot do without changing the heap. It waits for as long as a `fork` takes.
pub fn wait() -> Pass {
    is_admitted(false);
    Pass(None)
}

/// For a signal handler, which may have interrupted any of the others: runs `action` only if the gate is open.
#[cfg(feature = "fragtool")]
pub fn if_open<T>(action: impl FnOnce() -> T) -> Option<T> {
    let is_inside = begin_other_call(OPEN);
    is_inside.then(action).inspect(|_| end_other_call())
}

/// Whether this thread may be taking locks.
pub fn may_be_inside() -> bool {
    Nesting::get().depth.get() > 0
        || cache_counts_a_call()
        || OTHER_CALLS.load(SeqCst) > 0
        || FORKING.is_mine()
}

fn cache_counts_a_call() -> bool {
    tls::cache().thread().is_some_and(|thread| thread.calls_inside.get() > 0)
}

/// Returns false for a refusal. Either way, [`leave`] must follow.
#[cold]
#[inline(never)]
fn is_admitted(can_be_refused: bool) -> bool {
    let nesting = Nesting::get();
    if nesting.depth.get() > 0 {
        nesting.depth.add(1);
        return true;
    }
    // A fork handler may allocate, but not while a refused call reads.
    if FORKING.is_mine() {
        nesting.begin(Some(Turn::take()));
        return true;
    }
    let (mut sleeps_while_closing, mut sleeps_while_closed) = (0, 0);
    loop {
        let state = STATE.load(SeqCst);
        let may_go_in = match state {
            OPEN => true,
            CLOSING => cache_counts_a_call() || sleeps_while_closing >= PATIENCE_WHILE_CLOSING,
            _ => false,
        };
        if may_go_in && begin_other_call(state) {
            nesting.begin(None);
            return true;
        }
        if state == CLOSED && can_be_refused && sleeps_while_closed >= patience() {
            let turn = Turn::take();
            if STATE.load(SeqCst) == CLOSED {
                HAS_BEEN_STUCK.set(true);
                REFUSALS.add(1);
                READING.take();
                nesting.begin(Some(turn));
                return false;
            }
        }
        wait_briefly(&STATE, state, SLEEP_MICROSECONDS);
        let sleeps = if state == CLOSED { &mut sleeps_while_closed } else { &mut sleeps_while_closing };
        *sleeps = sleeps.saturating_add(1);
    }
}

fn patience() -> u32 {
    match REFUSALS.get() {
        0 if HAS_BEEN_STUCK.get() => LATER_PATIENCE,
        0 => FIRST_PATIENCE,
        refusals => refusals.is_multiple_of(REFUSALS_FOR_EACH_SLEEP).into(),
    }
}

/// Counts a call as inside, if the gate is in that state.
fn begin_other_call(state: u32) -> bool {
    // Pairs with `close`, which changes the state and then reads the count.
    OTHER_CALLS.fetch_add(1, SeqCst);
    let is_inside = STATE.load(SeqCst) == state;
    if !is_inside {
        end_other_call();
    }
    is_inside
}

/// It stops at zero, because a child starts from there even if a signal handler forked in the middle of a call.
fn end_other_call() {
    let _ = OTHER_CALLS.fetch_update(SeqCst, SeqCst, |calls| calls.checked_sub(1));
}

impl Nesting {
    /// Without a turn, the call counts in `OTHER_CALLS`.
    fn begin(&self, turn: Option<Turn>) {
        self.has_turn.set(turn.is_some());
        self.turn.set(turn.map_or(MaybeUninit::uninit(), MaybeUninit::new));
        self.depth.set(1);
    }

    fn is_counted(&self) -> bool {
        self.depth.get() > 0 && !self.has_turn.get()
    }
}

#[cold]
#[inline(never)]
fn leave() {
    let nesting = Nesting::get();
    let is_counted = nesting.is_counted();
    nesting.depth.subtract(1);
    if nesting.depth.get() > 0 {
        return;
    }
    if is_counted {
        return end_other_call();
    }
    READING.give_up();
    // SAFETY: `begin` put it there.
    drop(unsafe { nesting.turn.replace(MaybeUninit::uninit()).assume_init() });
}

impl Drop for Pass {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.map_or_else(leave, |calls| calls.subtract(1));
    }
}

impl Drop for Refusal {
    fn drop(&mut self) {
        leave();
    }
}

fn other_threads_inside() -> impl Iterator<Item = &'static ThreadCache> {
    threads::all()
        .filter(|thread| thread.calls_inside.get() > 0 && !core::ptr::eq(&thread.cache, tls::cache()))
}

/// For `fork`: waits for any other one to end, and then until no other thread's call is inside.
pub fn close() {
    while let Err(state) = STATE.compare_exchange(OPEN, CLOSING, SeqCst, SeqCst) {
        wait_briefly(&STATE, state, SLEEP_MICROSECONDS);
    }
    if !heavy_barrier() {
        // A processor keeps a store to itself for far less than that.
        wait_briefly(&STATE, CLOSING, SLEEP_MICROSECONDS);
    }
    let mut looks = 0;
    // A call that has stopped the program never ends, and a crash reporter may fork.
    while !try_to_close(log::is_stopping() && looks > POLLS_WHILE_STOPPING) {
        looks += 1;
        if looks < SPINS { spin_loop() } else { wait_briefly(&STATE, CLOSING, POLL_MICROSECONDS) }
    }
    FORKING.take();
}

fn try_to_close(by_force: bool) -> bool {
    let has_other_calls = || !by_force && OTHER_CALLS.load(SeqCst) > Nesting::get().is_counted().into();
    if has_other_calls() || (!by_force && other_threads_inside().next().is_some()) {
        return false;
    }
    // With the turn, no call is refused before it is sure that none went in at the last moment.
    let _turn = Turn::take();
    STATE.store(CLOSED, SeqCst);
    let is_empty = !has_other_calls();
    if !is_empty {
        STATE.store(CLOSING, SeqCst);
    }
    is_empty
}

/// For `fork`: runs `finish` once no refused call is under way, and lets the waiting calls in.
pub fn open(finish: impl FnOnce()) {
    let turn = Turn::take();
    finish();
    REFUSALS.set(0);
    FORKING.give_up();
    STATE.store(OPEN, SeqCst);
    drop(turn);
    wake_all(&STATE);
}

/// In a new child: forgets the calls of the threads that are gone. Returns whether one of them may have been
/// refused, and so may have left a lock taken.
pub fn after_fork() -> bool {
    other_threads_inside().for_each(|thread| thread.calls_inside.set(0));
    OTHER_CALLS.store(0, SeqCst);
    READING.give_up();
    REFUSALS.get() > 0
}
