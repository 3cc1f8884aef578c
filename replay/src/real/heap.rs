//! The heap under test: the only calls of `malloc` and its kin in a child.

use std::ffi::{CStr, c_void};
use std::hint::black_box;
use std::ptr::null_mut;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicPtr, AtomicU64};

use crate::trace::{Action, Operation};

const PAGE: usize = 4096;

/// The file that defines a C function in this process.
pub fn provider(function: &CStr) -> Option<&'static CStr> {
    // SAFETY: the name is a C string, and `Dl_info` is plain data that `dladdr` fills in on success.
    // Libraries from the start of the process are never unloaded, so their names live on.
    unsafe {
        let mut info: libc::Dl_info = std::mem::zeroed();
        let found = libc::dladdr(libc::dlsym(libc::RTLD_DEFAULT, function.as_ptr()), &mut info) != 0;
        found.then(|| CStr::from_ptr(info.dli_fname))
    }
}

/// What one block number holds. Only the thread whose turn it is uses the pointer.
#[derive(Default)]
pub struct Block {
    /// Null, or a live allocation of `size` bytes.
    pointer: AtomicPtr<c_void>,
    size: AtomicU64,
    turn: AtomicU64,
}

impl Block {
    /// Waits for the operation's turn and carries it out. Returns false if memory ran out.
    pub fn apply(&self, operation: &Operation) -> bool {
        // Pairs with the store below, made by the thread that had the turn before.
        while self.turn.load(Acquire) != operation.turn {
            std::thread::yield_now();
        }
        let size = operation.size as usize;
        let pointer = call(operation, self.pointer.load(Relaxed));
        if pointer.is_null() && size > 0 {
            return false;
        }
        let untouched = self.size.load(Relaxed) as usize..size;
        if !untouched.is_empty() {
            for offset in untouched.step_by(PAGE).chain([size - 1]) {
                // SAFETY: the offset is below the size of this live block.
                unsafe { pointer.cast::<u8>().add(offset).write_volatile(1) };
            }
        }
        self.pointer.store(pointer, Relaxed);
        self.size.store(operation.size, Relaxed);
        self.turn.store(operation.turn + 1, Release);
        true
    }

    /// Call it only between operations, and only if the allocator has `malloc_usable_size`.
    pub fn usable_size(&self) -> u64 {
        let pointer = self.pointer.load(Relaxed);
        // SAFETY: the pointer is live, and no thread is at work.
        if pointer.is_null() { 0 } else { unsafe { libc::malloc_usable_size(pointer) as u64 } }
    }

    /// Frees what the trace left, and prepares for another pass. It also makes the entry resident.
    pub fn reset(&self) {
        let pointer = self.pointer.swap(null_mut(), Relaxed);
        if !pointer.is_null() {
            // SAFETY: the pointer is live, and the swap made it ours alone.
            unsafe { libc::free(pointer) };
        }
        self.size.store(0, Relaxed);
        self.turn.store(0, Relaxed);
    }
}

fn call(operation: &Operation, old: *mut c_void) -> *mut c_void {
    let size = operation.size as usize;
    let mut new = null_mut();
    // SAFETY: `old` is null or live, because the reader checked the trace and turns keep its order.
    unsafe {
        match operation.action {
            Action::Free => libc::free(old),
            // A size of 0 would free the block, which the trace keeps.
            Action::Resize => new = libc::realloc(old, size.max(1)),
            _ if operation.align_bits > 0 => {
                _ = libc::posix_memalign(&mut new, 1 << operation.align_bits, size)
            }
            Action::Allocate => new = libc::malloc(size),
            Action::AllocateZeroed => new = libc::calloc(1, size),
        }
    }
    black_box(new)
}
