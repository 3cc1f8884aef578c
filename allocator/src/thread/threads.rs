//! Giving each thread a cache, and passing it on, with its arena, when the thread exits.

use core::ffi::c_void;
use core::sync::atomic::AtomicU32;

use super::{DETACHED, ThreadCache, UNATTACHED, gate};
use crate::base::field::{Field, Link};
use crate::os::lock::{Guard, Lock};
use crate::os::{self, tls};
use crate::store::arena::registry;

/// How many caches each new one examines for a thread that ended without notice.
const CACHES_EXAMINED: usize = 2;

#[repr(C)]
pub struct Threads {
    /// Every cache there is, through `older`.
    pub newest: Link<ThreadCache>,
    pub lock: Lock,
    /// Caches with no thread, the last one given up first.
    spare: Link<ThreadCache>,
    last_examined: Link<ThreadCache>,
    /// The key whose destructor tells of a thread's exit, plus one.
    exit_key: Field<u32>,
    /// The process that the caches' thread ids belong to. It differs after a `fork` that ran no handlers.
    process_id: Field<u32>,
}

pub static THREADS: Threads = Threads {
    newest: Link::none(),
    lock: Lock(AtomicU32::new(0)),
    spare: Link::none(),
    last_examined: Link::none(),
    exit_key: Field::zero(),
    process_id: Field::zero(),
};

/// Every cache, newest first.
pub fn all() -> impl Iterator<Item = &'static ThreadCache> {
    core::iter::successors(THREADS.newest.get(), |cache| cache.older.get())
}

/// This thread's cache. It has none while it exits, or if there is no memory for one.
#[inline(always)]
pub fn current() -> Option<&'static ThreadCache> {
    tls::cache().thread().or_else(attach)
}

#[cold]
fn attach() -> Option<&'static ThreadCache> {
    if !core::ptr::eq(tls::cache(), &UNATTACHED) {
        return None;
    }
    let guard = THREADS.lock.lock();
    let exit_key = exit_key(&guard);
    let spare = take_spare(&guard);
    let abandoned = if spare.is_none() { find_abandoned(&guard) } else { None };
    let cache = spare.or(abandoned).or_else(|| create(&guard))?;
    // The child of a `vfork` shares its thread's cache, and must not leave its own id there.
    let is_our_thread = os::process_id() == THREADS.process_id.get();
    cache.thread_id.set(if is_our_thread { os::thread_id() } else { UNKNOWN });
    drop(guard);
    if abandoned.is_some() {
        cache.take_over();
    }
    tls::set_cache(&cache.cache);
    if let Some(key) = exit_key {
        // SAFETY: the key is live. The call may allocate, which by now works.
        unsafe { libc::pthread_setspecific(key, core::ptr::from_ref(cache).cast()) };
    }
    Some(cache)
}

fn exit_key(_: &Guard) -> Option<libc::pthread_key_t> {
    let mut key = 0;
    // SAFETY: `key` is writable. The call does not allocate.
    if THREADS.exit_key.get() == 0 && unsafe { libc::pthread_key_create(&mut key, Some(detach)) } == 0 {
        THREADS.exit_key.set(key + 1);
    }
    if THREADS.process_id.get() == 0 {
        THREADS.process_id.set(os::process_id());
    }
    THREADS.exit_key.get().checked_sub(1)
}

fn take_spare(_: &Guard) -> Option<&'static ThreadCache> {
    THREADS.spare.get().inspect(|cache| THREADS.spare.set(cache.next_spare.get()))
}

fn make_spare(_: &Guard, cache: &'static ThreadCache) {
    cache.thread_id.set(0);
    cache.next_spare.set(THREADS.spare.get());
    THREADS.spare.set(Some(cache));
}

/// A thread whose first call comes in the last round of key destructors, or later, is never detached.
/// Nor are the threads that a `fork` leaves behind.
fn find_abandoned(_: &Guard) -> Option<&'static ThreadCache> {
    let process = Some(os::process_id()).filter(|&id| id == THREADS.process_id.get())?;
    let after_last = core::iter::successors(THREADS.last_examined.get(), |cache| cache.older.get()).skip(1);
    let in_turn = after_last
        .chain(all())
        .take(CACHES_EXAMINED)
        .inspect(|&cache| THREADS.last_examined.set(Some(cache)));
    all().take(1).chain(in_turn).find(|cache| {
        cache.thread_id.get() == ORPHANED || os::thread_has_ended(process, cache.thread_id.get())
    })
}

/// The thread id of a cache whose thread a `fork` left behind.
pub const ORPHANED: u32 = u32::MAX;
/// The thread id of a cache that was given out in a child which ran no `fork` handlers.
pub const UNKNOWN: u32 = u32::MAX - 1;

/// Whether a thread that has a cache is known to be alive.
pub fn any_is_alive() -> bool {
    let mut threads = all().map(|cache| cache.thread_id.get()).filter(|id| (1..UNKNOWN).contains(id));
    threads.any(|thread| !os::thread_has_ended(THREADS.process_id.get(), thread))
}

fn create(_: &Guard) -> Option<&'static ThreadCache> {
    let size = size_of::<ThreadCache>().next_multiple_of(os::PAGE_SIZE);
    let address = os::map_metadata(size)?;
    let Some(home) = registry::for_thread() else {
        // SAFETY: just mapped, and unknown to anyone.
        unsafe { os::unmap(address..address + size) };
        return None;
    };
    // SAFETY: zeroed, aligned memory that stays mapped; a cache consists of atomics, and zeros are valid.
    let cache = unsafe { &*(address as *const ThreadCache) };
    cache.prepare(home);
    cache.older.set(THREADS.newest.get());
    THREADS.newest.set(Some(cache));
    Some(cache)
}

/// Later destructors may still allocate and free. They do so without a cache. If the gate refuses, the
/// cache is left for `find_abandoned`.
extern "C" fn detach(_: *mut c_void) {
    if let Some(cache) = tls::cache().thread()
        && let Ok(_pass) = gate::enter_without_cache()
    {
        cache.flush_all();
        tls::set_cache(&DETACHED);
        make_spare(&THREADS.lock.lock(), cache);
    }
}

/// In a new child: only this thread lives on. The others' slots are reclaimed like those of any sleeper.
pub fn after_fork() {
    THREADS.process_id.set(os::process_id());
    for cache in all().filter(|cache| cache.thread_id.get() != 0) {
        cache.thread_id.set(if core::ptr::eq(&cache.cache, tls::cache()) {
            os::thread_id()
        } else {
            ORPHANED
        });
    }
}
