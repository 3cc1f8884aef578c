//! Giving each thread a cache, and passing it on, with its arena, when the thread exits.

use core::ffi::c_void;

use super::{DETACHED, ThreadCache, UNATTACHED, gate};
use crate::base::field::{Field, Link};
use crate::os::guarded::Guarded;
use crate::os::{self, tls};
use crate::store::arena::{Arena, registry};

/// How many caches each new one examines for a thread that ended without notice.
const CACHES_EXAMINED: usize = 2;
/// How many spare caches a new thread examines for the one that suits it best.
const SPARES_EXAMINED: usize = 32;

/// Every cache there is, through `older`.
pub static NEWEST: Link<ThreadCache> = Link::none();
static COUNT: Field<usize> = Field::zero();
/// The process that the caches' thread ids belong to. It differs after a `fork` that ran no handlers.
static PROCESS_ID: Field<u32> = Field::zero();

/// What it takes to give a thread a cache.
struct Pool {
    /// Caches with no thread, the last one given up first.
    spare: Link<ThreadCache>,
    last_examined: Link<ThreadCache>,
    /// The key whose destructor tells of a thread's exit, plus one.
    exit_key: Field<u32>,
}

static POOL: Guarded<Pool> =
    Guarded::new(Pool { spare: Link::none(), last_examined: Link::none(), exit_key: Field::zero() });

/// Every cache, newest first.
pub fn all() -> impl Iterator<Item = &'static ThreadCache> {
    starting_at(NEWEST.get())
}

/// That cache and the older ones.
pub fn starting_at(first: Option<&'static ThreadCache>) -> impl Iterator<Item = &'static ThreadCache> {
    core::iter::successors(first, |cache| cache.older.get())
}

/// How many caches there are.
pub fn count() -> usize {
    COUNT.get()
}

/// This thread's cache. It has none while it exits, or if there is no memory for one.
#[inline(always)]
pub fn current() -> Option<&'static ThreadCache> {
    tls::cache().thread().or_else(|| attach(None))
}

/// The same, for a thread that frees a slot of `arena`. If that is its first call, it has probably inherited the blocks
/// of a thread that has ended, and is best served by that thread's cache.
#[inline(always)]
pub fn current_near(arena: &Arena) -> Option<&'static ThreadCache> {
    tls::cache().thread().or_else(|| attach(Some(arena)))
}

#[cold]
fn attach(near: Option<&Arena>) -> Option<&'static ThreadCache> {
    if !core::ptr::eq(tls::cache(), &UNATTACHED) {
        return None;
    }
    let pool = POOL.lock();
    let exit_key = exit_key(&pool);
    let spare = take_spare(&pool, near);
    let abandoned = if spare.is_none() { find_abandoned(&pool) } else { None };
    let cache = spare.or(abandoned).or_else(|| create(&pool))?;
    // The child of a `vfork` shares its thread's cache, and must not leave its own id there.
    let is_our_thread = os::process_id() == PROCESS_ID.get();
    cache.thread_id.set(if is_our_thread { os::thread_id() } else { UNKNOWN });
    drop(pool);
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

fn exit_key(pool: &Pool) -> Option<libc::pthread_key_t> {
    let mut key = 0;
    // SAFETY: `key` is writable. The call does not allocate.
    if pool.exit_key.get() == 0 && unsafe { libc::pthread_key_create(&mut key, Some(detach)) } == 0 {
        pool.exit_key.set(key + 1);
    }
    if PROCESS_ID.get() == 0 {
        PROCESS_ID.set(os::process_id());
    }
    pool.exit_key.get().checked_sub(1)
}

fn take_spare(pool: &Pool, near: Option<&Arena>) -> Option<&'static ThreadCache> {
    let links = core::iter::successors(Some(&pool.spare), |link| Some(&link.get()?.next_spare));
    let is_near = |link: &&Link<ThreadCache>| {
        near.zip(link.get()).is_some_and(|(arena, cache)| arena.continues(cache.home.get()))
    };
    let link = links.take(SPARES_EXAMINED).find(is_near).unwrap_or(&pool.spare);
    link.get().inspect(|cache| link.set(cache.next_spare.get()))
}

fn make_spare(pool: &Pool, cache: &'static ThreadCache) {
    cache.thread_id.set(0);
    cache.next_spare.set(pool.spare.get());
    pool.spare.set(Some(cache));
}

/// A thread whose first call comes in the last round of key destructors, or later, is never detached.
/// Nor are the threads that a `fork` leaves behind.
fn find_abandoned(pool: &Pool) -> Option<&'static ThreadCache> {
    let process = Some(os::process_id()).filter(|&id| id == PROCESS_ID.get())?;
    let after_last = starting_at(pool.last_examined.get()).skip(1);
    let in_turn =
        after_last.chain(all()).take(CACHES_EXAMINED).inspect(|&cache| pool.last_examined.set(Some(cache)));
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
    threads.any(|thread| !os::thread_has_ended(PROCESS_ID.get(), thread))
}

fn create(_: &Pool) -> Option<&'static ThreadCache> {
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
    cache.older.set(NEWEST.get());
    NEWEST.set(Some(cache));
    COUNT.add(1);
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
        make_spare(&POOL.lock(), cache);
    }
}

/// In a new child: only this thread lives on. The others' slots are reclaimed like those of any sleeper.
pub fn after_fork() {
    PROCESS_ID.set(os::process_id());
    for cache in all().filter(|cache| cache.thread_id.get() != 0) {
        cache.thread_id.set(if core::ptr::eq(&cache.cache, tls::cache()) {
            os::thread_id()
        } else {
            ORPHANED
        });
    }
}
