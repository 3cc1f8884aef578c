//! The twenty C++ operators.
//!
//! The standard defines four of them in terms of `malloc` and `free`, and the rest in terms of those four. A
//! program that replaces some, or a profiler that wraps `malloc`, relies on that chain. So each operator follows
//! it through the global offset table, unless [`binding`] has found that every link is ours. Then the common
//! ones go straight to the heap.
//!
//! Rust can neither throw nor catch, so the frames that an exception passes through are written in assembly.

mod binding;
mod runtime;

use core::arch::naked_asm;

use dfwmalloc::raw;

use crate::glibc::Glibc;
use crate::malloc;
use binding::bound;

/// Exports a function under a C++ name, from the section by which [`binding`] knows it for ours.
macro_rules! operator {
    ($name:literal, $($function:tt)*) => {
        #[unsafe(export_name = $name)]
        #[unsafe(link_section = "dfwmalloc_entries")]
        $($function)*
    };
}

operator! { "_Znwm", extern "C" fn new(size: usize) -> *mut u8 {
    try_allocate(size).unwrap_or_else(|| new_or_throw(size))
}}

operator! { "_Znam", extern "C" fn new_array(size: usize) -> *mut u8 {
    try_allocate(size).unwrap_or_else(|| bound_new(size))
}}

#[inline(always)]
fn try_allocate(size: usize) -> Option<*mut u8> {
    binding::is_direct_slot_size(size).then(|| raw::try_allocate(size))?
}

/// A jump to the program's `operator new(size_t)`. A call from Rust would assume that it cannot throw.
#[unsafe(naked)]
extern "C" fn bound_new(size: usize) -> *mut u8 {
    naked_asm!("jmp qword ptr [rip + _Znwm@GOTPCREL]")
}

operator! { "_ZnamSt11align_val_t", #[unsafe(naked)] extern "C" fn new_array_aligned() {
    naked_asm!("jmp qword ptr [rip + _ZnwmSt11align_val_t@GOTPCREL]")
}}

/// A function body that returns what `$attempt` makes of the first two arguments. While that is null it runs
/// the new-handler and tries again, and without a handler it throws `std::bad_alloc`.
macro_rules! attempt_or_throw {
    ($attempt:path) => {
        naked_asm!(
            ".cfi_startproc",
            "push rax", ".cfi_adjust_cfa_offset 8",
            "push rsi", ".cfi_adjust_cfa_offset 8",
            "push rdi", ".cfi_adjust_cfa_offset 8",
            "2: call {attempt}",
            "test rax, rax",
            "jz 3f",
            ".cfi_remember_state",
            "add rsp, 24", ".cfi_adjust_cfa_offset -24",
            "ret",
            ".cfi_restore_state",
            "3: call {new_handler}",
            "mov rdi, [rsp]",
            "test rax, rax",
            "jz 4f",
            "call rax",
            "mov rdi, [rsp]",
            "mov rsi, [rsp + 8]",
            "jmp 2b",
            "4: call {throw}",
            "ud2",
            ".cfi_endproc",
            attempt = sym $attempt, new_handler = sym runtime::new_handler, throw = sym runtime::throw_bad_alloc,
        )
    };
}

#[cold]
#[unsafe(naked)]
extern "C" fn new_or_throw(size: usize) -> *mut u8 {
    attempt_or_throw!(allocate)
}

operator! { "_ZnwmSt11align_val_t", #[unsafe(naked)] extern "C" fn new_aligned() {
    attempt_or_throw!(allocate_aligned)
}}

extern "C" fn allocate(size: usize) -> *mut u8 {
    if binding::is_direct() {
        return raw::allocate(size);
    }
    // SAFETY: that is its type. Another `malloc` may answer a size of zero with null.
    unsafe { bound!("malloc" as extern "C" fn(usize) -> *mut u8)(size.max(1)) }
}

extern "C" fn allocate_aligned(size: usize, align: usize) -> *mut u8 {
    if binding::is_direct() {
        return malloc::aligned(align, size);
    }
    let size = size.max(1).checked_next_multiple_of(align).unwrap_or(usize::MAX);
    // SAFETY: that is its type, and the size is the multiple that C11 asks for.
    unsafe { bound!("aligned_alloc" as extern "C" fn(usize, usize) -> *mut u8)(align, size) }
}

/// The forms that call `$throwing`, and return null if it throws.
macro_rules! nothrow_operators {
    ($($function:ident: $name:literal => $throwing:literal;)*) => {$(
        operator! { $name, #[unsafe(naked)] extern "C" fn $function() {
            naked_asm!(
                concat!("mov rdx, [rip + ", $throwing, "@GOTPCREL]"),
                "jmp {catching}",
                catching = sym runtime::null_if_it_throws,
            )
        }}
    )*};
}

nothrow_operators! {
    new_nothrow: "_ZnwmRKSt9nothrow_t" => "_Znwm";
    new_array_nothrow: "_ZnamRKSt9nothrow_t" => "_Znam";
    new_aligned_nothrow: "_ZnwmSt11align_val_tRKSt9nothrow_t" => "_ZnwmSt11align_val_t";
    new_array_aligned_nothrow: "_ZnamSt11align_val_tRKSt9nothrow_t" => "_ZnamSt11align_val_t";
}

/// The forms that compilers call most. Each frees in place, or else leaves that to `$next`.
macro_rules! direct_deletes {
    ($($function:ident($($size:ident)?): $name:literal => $next:literal;)*) => {$(
        operator! { $name, unsafe extern "C" fn $function(pointer: *mut u8 $(, $size: usize)?) {
            // SAFETY: the contract of `delete`, which is also that of the next function.
            unsafe {
                if !binding::is_direct() {
                    return bound!($next as unsafe extern "C" fn(*mut u8))(pointer);
                }
                $(raw::check_size(pointer, $size);)?
                raw::free::<Glibc>(pointer)
            }
        }}
    )*};
}

direct_deletes! {
    delete(): "_ZdlPv" => "free";
    delete_sized(size): "_ZdlPvm" => "_ZdlPv";
    delete_array(): "_ZdaPv" => "_ZdlPv";
}

/// The forms that only pass the pointer, and any alignment, on to `$next`.
macro_rules! forwarding_deletes {
    ($($function:ident($(sized $size:ident)? $(aligned $align:ident)?): $name:literal => $next:literal;)*) => {$(
        operator! { $name, unsafe extern "C" fn $function(pointer: *mut u8 $(, $size: usize)? $(, $align: usize)?) {
            // A program's own `new` may ask us for any size, so only ours is held to the size that `delete` names.
            $(if raw::KEEPS_RECORDS && binding::is_direct() {
                raw::check_size(pointer, $size);
            })?
            // SAFETY: the contract of `delete`. A function that takes no alignment ignores the register.
            unsafe { bound!($next as unsafe extern "C" fn(*mut u8, usize))(pointer, 0 $(+ $align)?) }
        }}
    )*};
}

forwarding_deletes! {
    delete_nothrow(): "_ZdlPvRKSt9nothrow_t" => "_ZdlPv";
    delete_array_sized(sized size): "_ZdaPvm" => "_ZdaPv";
    delete_array_nothrow(): "_ZdaPvRKSt9nothrow_t" => "_ZdaPv";
    delete_aligned(): "_ZdlPvSt11align_val_t" => "free";
    delete_aligned_sized(sized size aligned align): "_ZdlPvmSt11align_val_t" => "_ZdlPvSt11align_val_t";
    delete_aligned_nothrow(aligned align): "_ZdlPvSt11align_val_tRKSt9nothrow_t" => "_ZdlPvSt11align_val_t";
    delete_array_aligned(aligned align): "_ZdaPvSt11align_val_t" => "_ZdlPvSt11align_val_t";
    delete_array_aligned_sized(sized size aligned align): "_ZdaPvmSt11align_val_t" => "_ZdaPvSt11align_val_t";
    delete_array_aligned_nothrow(aligned align): "_ZdaPvSt11align_val_tRKSt9nothrow_t" => "_ZdaPvSt11align_val_t";
}
