//! One word of initial-exec thread-local storage: the address of the thread's cache.
//!
//! In a shared library `thread_local!` goes through `__tls_get_addr`, which is slow and can call
//! `malloc`. The word starts out pointing at an empty cache, so the fast path needs no test for start-up.

use core::arch::{asm, global_asm};

use crate::upcalls::{Cache, UNATTACHED};

// The symbol is named after a Rust one, so that two versions of this crate can share a program.
global_asm!(
    ".pushsection .tdata.dfwmalloc,\"awT\",@progbits",
    ".p2align 3",
    ".globl {empty}.current",
    ".hidden {empty}.current",
    ".type {empty}.current,@object",
    ".size {empty}.current,8",
    "{empty}.current:",
    ".quad {empty}",
    ".popsection",
    empty = sym UNATTACHED,
);

/// The word's distance from the thread pointer, which is the same in all threads.
#[inline(always)]
pub fn offset() -> isize {
    let offset;
    // SAFETY: reads an entry of the global offset table that the loader has filled in.
    unsafe {
        asm!("mov {0}, qword ptr [rip + {empty}.current@GOTTPOFF]", out(reg) offset, empty = sym UNATTACHED,
            options(pure, nomem, nostack, preserves_flags));
    }
    offset
}

#[inline(always)]
pub fn cache() -> &'static Cache {
    let cache: *const Cache;
    // SAFETY: the word always holds the address of a cache, and caches are never unmapped.
    unsafe {
        asm!("mov {0}, qword ptr fs:[{1}]", lateout(reg) cache, in(reg) offset(),
            options(pure, readonly, nostack, preserves_flags));
        &*cache
    }
}

pub fn set_cache(cache: &'static Cache) {
    // SAFETY: writes this thread's own word.
    unsafe {
        asm!("mov qword ptr fs:[{0}], {1}", in(reg) offset(), in(reg) cache as *const Cache,
            options(nostack, preserves_flags));
    }
}

/// A number that differs between live threads, and that `fork` keeps.
#[inline]
pub fn thread_pointer() -> usize {
    let pointer;
    // SAFETY: the x86-64 TLS ABI keeps the thread pointer at `fs:0`.
    unsafe {
        asm!("mov {0}, qword ptr fs:[0]", out(reg) pointer, options(pure, nomem, nostack, preserves_flags))
    };
    pointer
}
