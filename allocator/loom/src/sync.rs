//! `loom`'s stand-ins for the allocator's primitives.

use loom::sync::atomic::Ordering::{Relaxed, SeqCst};
pub use loom::sync::atomic::{AtomicPtr, AtomicU32};
use loom::sync::atomic::{Ordering, fence};
use loom::sync::{Condvar, Mutex};

pub const SPINS: usize = 1;

/// `loom` leaves a store unordered with another thread's read-modify-write of the same word, which the
/// memory model does not. A swap with the same ordering puts all writes of the word in one order.
#[derive(Default)]
pub struct AtomicUsize(loom::sync::atomic::AtomicUsize);

impl AtomicUsize {
    pub fn store(&self, value: usize, ordering: Ordering) {
        self.0.swap(value, ordering);
    }
}

impl std::ops::Deref for AtomicUsize {
    type Target = loom::sync::atomic::AtomicUsize;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

loom::lazy_static! {
    static ref FUTEX: (Mutex<()>, Condvar) = Default::default();
}

/// Makes the futex before any thread starts, so that doing so orders nothing between them.
pub fn start() {
    let _ = &*FUTEX;
}

pub fn spin_loop() {}

pub fn is_single_threaded() -> bool {
    false
}

pub fn may_pass_taken_locks() -> bool {
    false
}

pub fn may_be_inside_gate() -> bool {
    true
}

/// Together, the two barriers have the effect of a full fence on each side.
pub fn light_barrier() {
    fence(SeqCst);
}

pub fn heavy_barrier() {
    fence(SeqCst);
}

/// It really sleeps, so a lost wake-up shows as a deadlock.
pub fn futex_wait(word: &AtomicU32, expected: u32) {
    let guard = FUTEX.0.lock().unwrap();
    if word.load(Relaxed) == expected {
        drop(FUTEX.1.wait(guard));
    }
}

pub fn futex_wake_one(_: &AtomicU32) {
    let _guard = FUTEX.0.lock().unwrap();
    FUTEX.1.notify_one();
}

/// A hint to the processor, which changes no outcome.
pub fn prepare_to_write(_: &AtomicUsize) {}
