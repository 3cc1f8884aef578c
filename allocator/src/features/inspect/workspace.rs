//! The memory that a dump of this process works in. It is static, so that a dump works when no more can be
//! mapped; it serves one dump at a time, and goes back to the kernel after each.

use core::cell::UnsafeCell;
use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use dfwmalloc_walker::Scratch;

use crate::os;

const WAIT_MS: usize = 5000;

#[repr(C, align(4096))]
struct Memory {
    stack: UnsafeCell<[u8; 128 << 10]>,
    scratch: UnsafeCell<Scratch>,
}

// SAFETY: only the holder of the one `Workspace` touches it.
unsafe impl Sync for Memory {}

// SAFETY: zeros are a valid `Scratch`.
static MEMORY: Memory = unsafe { core::mem::zeroed() };
static IS_TAKEN: AtomicBool = AtomicBool::new(false);

/// The right to use the memory.
pub struct Workspace(());

impl Workspace {
    pub fn try_take() -> Option<Self> {
        // Acquire pairs with the release in `drop`.
        (!IS_TAKEN.swap(true, Acquire)).then(|| Self(()))
    }

    /// The wait is bounded, because the holder may be this very thread, further up its thread stack.
    pub fn wait_for() -> Option<Self> {
        (0..WAIT_MS).find_map(|_| {
            Self::try_take().or_else(|| {
                os::sleep_milliseconds(1);
                None
            })
        })
    }

    pub fn scratch(&mut self) -> &mut Scratch {
        // SAFETY: there is one `Workspace`, and it is borrowed for as long.
        unsafe { &mut *MEMORY.scratch.get() }
    }

    /// Runs `work` on a thread stack of the workspace's own: a signal may find a thread with very little of its own.
    /// Signals must be blocked, or the kernel would put the next one's frame over this one's.
    pub fn run(&mut self, work: &mut dyn FnMut(&mut Scratch)) {
        let top = MEMORY.stack.get().wrapping_add(1).cast();
        // SAFETY: the memory is aligned, and this workspace has it to itself.
        unsafe { os::instructions::call_on_stack(top, &mut || work(self.scratch())) };
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        let start = &raw const MEMORY as usize;
        // SAFETY: these whole pages are ours, and no dump depends on what the one before left in them.
        unsafe { os::purge(start..start + size_of::<Memory>()) };
        IS_TAKEN.store(false, Release);
    }
}

/// In a new child: a thread that was writing a dump does not exist here.
pub fn after_fork() {
    IS_TAKEN.store(false, Relaxed);
}
