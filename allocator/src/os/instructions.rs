//! Instructions for the fast path that the compiler would not choose. Each saves one or two in every call.

use core::arch::asm;

/// Subtracts one from the word at `base + OFFSET`, and returns whether that left it negative.
///
/// # Safety
/// That word is an aligned atomic, and no other thread writes it meanwhile, unless a lost write does no harm.
#[inline(always)]
pub unsafe fn count_down<const OFFSET: usize>(base: *const u8) -> bool {
    // SAFETY: the caller's promise. It acts as a relaxed load and a relaxed store.
    unsafe {
        asm!("sub qword ptr [{0} + {1}], 1", "js {2}", in(reg) base, const OFFSET, label { return true }, options(nostack));
    }
    false
}

/// `value & MASK`. The compiler would split a shift and a mask into three steps.
#[inline(always)]
pub fn masked<const MASK: usize>(mut value: usize) -> usize {
    // SAFETY: it only computes.
    unsafe { asm!("and {0:e}, {1}", inout(reg) value, const MASK, options(pure, nomem, nostack)) };
    value
}

/// A relaxed load of the byte at `base + index`. The compiler would widen the result a second time.
///
/// # Safety
/// The byte is readable.
#[inline(always)]
pub unsafe fn load_byte(base: usize, index: usize) -> usize {
    let byte;
    // SAFETY: the caller's promise.
    unsafe {
        asm!("movzx {0:e}, byte ptr [{1} + {2}]", lateout(reg) byte, in(reg) base, in(reg) index,
            options(pure, readonly, nostack, preserves_flags));
    }
    byte
}

/// Starts fetching the cache line at `address`, which may be any number, for a write.
#[inline(always)]
pub fn prefetch_to_write(address: usize) {
    // SAFETY: a prefetch never faults, and processors since 2006 that lack this one ignore it.
    unsafe { asm!("prefetchw [{}]", in(reg) address, options(readonly, nostack, preserves_flags)) };
}

/// Starts loading a range into the processor's cache.
#[cfg(feature = "crypto")]
#[inline]
pub fn prefetch(range: core::ops::Range<usize>) {
    use core::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for line in range.step_by(64) {
        // SAFETY: a prefetch never faults.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line as *const i8) };
    }
}

/// Calls `work` with the stack pointer at `top`.
///
/// # Safety
/// `top` is aligned, and ends enough memory that nothing else uses meanwhile, a signal handler included.
#[cfg(feature = "fragtool")]
pub unsafe fn call_on_stack(top: *mut u8, mut work: &mut dyn FnMut()) {
    extern "C" fn enter(work: &mut &mut dyn FnMut()) {
        work();
    }
    // SAFETY: the caller's promise. `enter` cannot unwind, and keeps r12 as the ABI demands.
    unsafe {
        asm!("mov r12, rsp", "mov rsp, {top}", "call {enter}", "mov rsp, r12",
            top = in(reg) top, enter = sym enter, in("rdi") &raw mut work, out("r12") _, clobber_abi("C"));
    }
}
