//! `fork`: every lock is held across it, so the child gets a heap in which nothing is half done.

use core::mem::forget;

use crate::base::field::Field;
use crate::front::reclaim::{PASS_LOCK, background};
use crate::os::lock::Lock;
use crate::os::region::UnmapBlocker;
use crate::os::{self, tls};
use crate::store::arena::registry::{self, REGISTRY};
use crate::store::huge::HUGE;
use crate::thread::threads::{self, THREADS};

/// The thread pointer of the thread that holds every lock, or zero.
static FORKING_THREAD: Field<usize> = Field::zero();

// glibc's lock over the list of streams. `fork` takes it after our handler has run, and a thread that
// holds it may be waiting for one that is in `malloc`; so, like glibc's own allocator, we take it first.
unsafe extern "C" {
    fn _IO_list_lock();
    fn _IO_list_unlock();
    fn _IO_list_resetlock();
}

pub fn is_forking_thread() -> bool {
    FORKING_THREAD.get() == tls::thread_pointer()
}

/// Every lock, in the order in which they are taken. Each list is read only once its guarding lock has been visited.
fn for_each_lock(visit: impl Fn(&'static Lock)) {
    visit(&PASS_LOCK);
    visit(&THREADS.lock);
    threads::all().for_each(|cache| visit(&cache.lock));
    visit(&REGISTRY.lock);
    registry::all().for_each(|arena| visit(&arena.lock));
    visit(&HUGE.lock);
}

pub fn register_handlers() {
    // SAFETY: the handlers are functions of a library that is never unloaded.
    unsafe { libc::pthread_atfork(Some(prepare), Some(in_parent), Some(in_child)) };
}

extern "C" fn prepare() {
    // A lone thread may fork in a signal handler that interrupted a call; both processes then finish that call.
    if os::is_single_threaded() {
        return;
    }
    // SAFETY: the lock is recursive, and both other handlers release it.
    unsafe { _IO_list_lock() };
    for_each_lock(|lock| forget(lock.lock()));
    FORKING_THREAD.set(tls::thread_pointer());
}

fn unlock_all() {
    FORKING_THREAD.set(0);
    // The heads of the lists are read first, because new members can appear once the first lock is free.
    let (caches, arenas) = (threads::all(), registry::all());
    let fixed = [&HUGE.lock, &REGISTRY.lock, &THREADS.lock, &PASS_LOCK];
    for lock in arenas.map(|arena| &arena.lock).chain(caches.map(|cache| &cache.lock)).chain(fixed) {
        // SAFETY: `prepare` took it, or `adopt` did.
        unsafe { lock.unlock() };
    }
}

extern "C" fn in_parent() {
    if is_forking_thread() {
        unlock_all();
        // SAFETY: `prepare` took it.
        unsafe { _IO_list_unlock() };
    }
}

extern "C" fn in_child() {
    threads::after_fork();
    UnmapBlocker::reset_after_fork();
    #[cfg(feature = "fragtool")]
    crate::features::inspect::after_fork();
    #[cfg(feature = "crypto")]
    registry::all().for_each(|arena| arena.blocks.generator.forget_key());
    if is_forking_thread() {
        unlock_all();
        // SAFETY: this is the only thread, and it is not inside stdio.
        unsafe { _IO_list_resetlock() };
    }
    background::start();
}

/// Keeps the rule that the forking thread holds every lock, for one that another fork handler has just caused to be made.
pub fn adopt(lock: &Lock) {
    if is_forking_thread() {
        forget(lock.lock());
    }
}
