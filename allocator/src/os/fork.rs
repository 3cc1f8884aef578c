//! What `fork` needs of the system, and the two parts that a thread can have in it.

use core::sync::atomic::AtomicU32;
use core::sync::atomic::Ordering::{Acquire, Release};

use super::platform::weak_address;
use super::{log, syscall, tls};
use crate::base::field::Field;

/// A part that one thread at a time plays.
pub struct Role {
    /// Its thread pointer, or zero.
    thread: Field<usize>,
}

impl Role {
    pub const fn vacant() -> Self {
        Self { thread: Field::zero() }
    }

    pub fn is_mine(&self) -> bool {
        self.thread.get() == tls::thread_pointer()
    }

    pub fn take(&self) {
        self.thread.set(tls::thread_pointer());
    }

    pub fn give_up(&self) {
        self.thread.set(0);
    }
}

/// It is in `fork`, and has the heap to itself.
pub static FORKING: Role = Role::vacant();
/// Its call was refused during a `fork`. It may read the heap, and must not change it.
pub static READING: Role = Role::vacant();

/// Whether a lock that is taken will never be released, so that this thread had better go on. The forking thread
/// finds one only in the child. One that is aborting may hold it itself, and a crash reporter may allocate.
pub fn may_pass_taken_locks() -> bool {
    FORKING.is_mine() || log::is_stopping_thread()
}

/// Has `fork` call `prepare` before it copies the process, and one of the others afterwards.
pub fn register_handlers(prepare: extern "C" fn(), in_parent: extern "C" fn(), in_child: extern "C" fn()) {
    type Register = unsafe extern "C" fn(extern "C" fn(), extern "C" fn(), extern "C" fn(), *const u8) -> i32;
    unsafe extern "C" {
        static __dso_handle: u8;
    }
    // SAFETY: this is what `pthread_atfork` does. A static program lacks the function only if it lacks `fork`.
    unsafe {
        if let Some(register) =
            core::mem::transmute::<usize, Option<Register>>(weak_address!("__register_atfork"))
        {
            register(prepare, in_parent, in_child, &raw const __dso_handle);
        }
    }
}

/// Sleeps for less than a second, or until woken; not at all if `word` differs from `expected`.
pub fn wait_briefly(word: &AtomicU32, expected: u32, microseconds: u32) {
    let wait = (libc::FUTEX_WAIT | libc::FUTEX_PRIVATE_FLAG) as usize;
    let limit = libc::timespec { tv_sec: 0, tv_nsec: i64::from(microseconds) * 1000 };
    let arguments = [word.as_ptr() as usize, wait, expected as usize, &raw const limit as usize];
    // SAFETY: `word` is a live 32-bit atomic, and `limit` is readable.
    let _ = unsafe { syscall(libc::SYS_futex, arguments) };
}

pub fn wake_all(word: &AtomicU32) {
    let wake = (libc::FUTEX_WAKE | libc::FUTEX_PRIVATE_FLAG) as usize;
    // SAFETY: `word` is a live 32-bit atomic.
    let _ = unsafe { syscall(libc::SYS_futex, [word.as_ptr() as usize, wake, i32::MAX as usize]) };
}

/// The id of the process in which a thread has the [`Turn`], or zero.
static TURN: AtomicU32 = AtomicU32::new(0);
static TURN_HOLDER: Role = Role::vacant();

/// The one lock that a thread may hold while `fork` copies the process. What it guards must therefore be whole
/// after each store. It is recursive, and a child finds it free.
#[must_use]
pub struct Turn {
    is_outermost: bool,
}

impl Turn {
    pub fn take() -> Self {
        if TURN_HOLDER.is_mine() {
            return Self { is_outermost: false };
        }
        let process = super::process_id();
        // Acquire pairs with the release in `drop`.
        while TURN.swap(process, Acquire) == process {
            super::futex_wait(&TURN, process);
        }
        TURN_HOLDER.take();
        Self { is_outermost: true }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if self.is_outermost {
            TURN_HOLDER.give_up();
            TURN.store(0, Release);
            super::futex_wake_one(&TURN);
        }
    }
}
