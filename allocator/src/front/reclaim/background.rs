//! `DFWMALLOC_BACKGROUND=1`: a thread that gives memory back for a program that makes no calls at all.

use core::ffi::c_void;
use core::mem::MaybeUninit;
use core::ptr::{null, null_mut};

use super::pass;
use crate::base::field::Field;
use crate::os::{self, environment};
use crate::os::{log, settings};
use crate::thread::{gate, threads};

/// Keeps a delay of zero from turning the thread into a busy loop.
const SHORTEST_DELAY_MS: u64 = 10;
/// How long the thread may outlive the program's last one.
const LONGEST_SLEEP_MS: u64 = 1000;

static WANTED: Field<bool> = Field::zero();

pub fn read_environment() {
    WANTED.set(environment::is_on("DFWMALLOC_BACKGROUND") && settings::purge_delay().is_some());
}

/// Starts the thread, if it was asked for, with every signal blocked: they are meant for the program.
pub fn start() {
    if !WANTED.get() {
        return;
    }
    // With a cache, this thread counts in `is_alone` even where there is no `/proc`.
    let pass = gate::wait();
    threads::current();
    drop(pass);
    let (mut all, mut previous, mut thread) = (MaybeUninit::uninit(), MaybeUninit::uninit(), 0);
    // SAFETY: each set is written before it is read, and `thread` is used only if it was made.
    let started = unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), previous.as_mut_ptr());
        let started = libc::pthread_create(&mut thread, null(), run, null_mut()) == 0;
        libc::pthread_sigmask(libc::SIG_SETMASK, previous.as_ptr(), null_mut());
        started && libc::pthread_detach(thread) == 0
    };
    if !started {
        log::message(format_args!("cannot start the background thread; memory goes back only during calls"));
    }
}

extern "C" fn run(_: *mut c_void) -> *mut c_void {
    os::name_thread(c"dfwmalloc");
    while let Some(delay) = settings::purge_delay().filter(|_| !is_alone()) {
        let inside = gate::wait();
        let due = pass::advance(os::coarse_milliseconds(), delay.max(SHORTEST_DELAY_MS), 0);
        drop(inside);
        os::sleep_milliseconds(due.saturating_sub(os::coarse_milliseconds()).clamp(1, LONGEST_SLEEP_MS));
    }
    null_mut()
}

/// After `pthread_exit` in `main`, a process ends with its last thread. The main thread counts until then.
fn is_alone() -> bool {
    !threads::any_is_alive() && os::thread_count().is_none_or(|count| count <= 2)
}
