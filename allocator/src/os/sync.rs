//! The primitives under the cross-thread code. The loom tests replace this module, and only this one.

pub use core::hint::spin_loop;
pub use core::sync::atomic::{AtomicPtr, AtomicU32, AtomicUsize};
use core::sync::atomic::{Ordering, compiler_fence};

pub use crate::os::fork::may_pass_taken_locks;
pub use crate::os::{
    barrier_on_all_threads as heavy_barrier, futex_wait, futex_wake_one, is_single_threaded,
};
pub use crate::upcalls::may_be_inside_gate;

/// How often a thread looks at a taken lock before it sleeps.
pub const SPINS: usize = 200;

/// Costs nothing, yet acts as a full fence towards a thread that calls [`heavy_barrier`].
#[inline(always)]
pub fn light_barrier() {
    compiler_fence(Ordering::SeqCst);
}

/// Starts to fetch the memory at the address in `word`, which may be any number.
#[inline(always)]
pub fn prepare_to_write(word: &AtomicUsize) {
    crate::os::instructions::prefetch_to_write(word.load(Ordering::Relaxed));
}
