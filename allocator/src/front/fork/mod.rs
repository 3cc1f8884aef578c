//! `fork`: the [`gate`] keeps other threads out of the heap while the process is copied. The calls that it
//! refuses are served by the [`stopgap`].

pub mod stopgap;

use crate::base::field::Field;
use crate::front::reclaim::background;
use crate::os;
use crate::os::fork::FORKING;
use crate::os::lock::Lock;
use crate::os::region::UnmapBlocker;
use crate::store::arena::registry;
use crate::store::huge::HUGE;
use crate::thread::{gate, threads};

/// The part that the layers above have in `fork`.
pub trait Features {
    /// Their locks that a refused call may take.
    fn locks() -> impl Iterator<Item = &'static Lock>;

    /// Runs in a new child, before the gate opens.
    fn in_child();
}

/// How many calls of `fork` the forking thread is in. Another library's handler may make one.
static DEPTH: Field<usize> = Field::zero();

pub fn register_handlers<F: Features>() {
    os::fork::register_handlers(prepare, finish, in_child::<F>);
}

extern "C" fn prepare() {
    // A lone thread may fork in a signal handler that interrupted a call; both processes then finish that call.
    if os::is_single_threaded() {
        return;
    }
    if !FORKING.is_mine() {
        gate::close();
    }
    DEPTH.add(1);
}

extern "C" fn finish() {
    if !FORKING.is_mine() {
        return;
    }
    DEPTH.subtract(1);
    if DEPTH.get() == 0 {
        gate::open(stopgap::make_postponed_frees);
    }
}

extern "C" fn in_child<F: Features>() {
    threads::after_fork();
    if gate::after_fork() {
        let listed = threads::all()
            .map(|cache| cache.bare_lock())
            .chain(registry::all().map(|arena| arena.bare_lock()));
        // SAFETY: this is the only thread. The one that held a lock only read what it guards.
        listed.chain([HUGE.bare_lock()]).chain(F::locks()).for_each(|lock| unsafe { lock.unlock() });
    }
    UnmapBlocker::reset_after_fork();
    #[cfg(feature = "crypto")]
    registry::all().for_each(|arena| arena.forget_key());
    F::in_child();
    finish();
    background::start();
}
