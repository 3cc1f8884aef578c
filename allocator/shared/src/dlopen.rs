//! Keeps one allocator in the process when a lookup starts at a library instead of at the program.
//!
//! A plugin loaded with `RTLD_DEEPBIND`, as PHP's are, finds libc's `free` before ours, and so does
//! `dlsym` on a library's handle. libc's `free` would then get our pointers. Both need a `dlopen` first,
//! so the first `dlopen` points the entries in this process's copy of libc's symbol table at our
//! functions. No code is changed, and the `__libc_` names still lead to glibc's allocator.

use core::arch::naked_asm;
use core::ffi::{CStr, c_char, c_int, c_void};
use core::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use core::sync::atomic::{AtomicU64, AtomicUsize};

use dfwmalloc::raw::PAGE_SIZE;

use crate::glibc;
use crate::symbols::{self, Object};

/// Those that take a pointer come first, because another thread may be looking up the others.
const REDIRECTED: [&CStr; 15] = [
    c"free",
    c"cfree",
    c"free_sized",
    c"free_aligned_sized",
    c"malloc_usable_size",
    c"realloc",
    c"reallocarray",
    c"malloc",
    c"calloc",
    c"posix_memalign",
    c"aligned_alloc",
    c"memalign",
    c"valloc",
    c"pvalloc",
    c"malloc_trim",
];

/// The `dlopen` that ours stands in front of. Zero until libc's entries have been redirected.
static NEXT: AtomicUsize = AtomicUsize::new(0);

/// It jumps rather than calls, because the loader takes the search path and `$ORIGIN` from the return address.
#[unsafe(naked)]
#[unsafe(no_mangle)]
extern "C" fn dlopen(path: *const c_char, flags: c_int) -> *mut c_void {
    naked_asm!(
        ".cfi_startproc",
        "push rdi", ".cfi_adjust_cfa_offset 8",
        "push rsi", ".cfi_adjust_cfa_offset 8",
        "push rax", ".cfi_adjust_cfa_offset 8",
        "call {prepare}",
        "pop rcx", ".cfi_adjust_cfa_offset -8",
        "pop rsi", ".cfi_adjust_cfa_offset -8",
        "pop rdi", ".cfi_adjust_cfa_offset -8",
        "jmp rax",
        ".cfi_endproc",
        prepare = sym prepare,
    )
}

/// Returns the `dlopen` to go on to.
extern "C" fn prepare() -> usize {
    // Acquire pairs with the release below.
    if NEXT.load(Acquire) == 0 {
        glibc::find_functions();
        NEXT.store(redirect_and_find_next().unwrap_or(cannot_load as *const () as usize), Release);
    }
    NEXT.load(Relaxed)
}

/// For a static program, which has no other `dlopen`.
extern "C" fn cannot_load() -> *mut c_void {
    core::ptr::null_mut()
}

/// Two threads may both get here. The loader's lock makes them take turns, and both write the same.
fn redirect_and_find_next() -> Option<usize> {
    let (mut ours, mut next) = (None, None);
    symbols::for_each_object(&mut |object| match &ours {
        None => ours = object.holds_us().then(|| REDIRECTED.map(|name| object.function(name))),
        Some(functions) => {
            next = next.or_else(|| object.function(c"dlopen"));
            if object.is_libc() {
                redirect(object, functions);
            }
        }
    });
    next.or_else(|| symbols::find_elsewhere(c"dlopen"))
}

/// Changes nothing if the system forbids making the table writable.
fn redirect(libc: Object, functions: &[Option<usize>]) {
    let Some(segment) = libc.symbol(c"free").and_then(|symbol| libc.segment_at(symbol as usize)) else {
        return;
    };
    let start = libc.bias + segment.p_vaddr as usize;
    let (first_page, length) = (start / PAGE_SIZE * PAGE_SIZE, start % PAGE_SIZE + segment.p_memsz as usize);
    let rights =
        [(libc::PF_R, libc::PROT_READ), (libc::PF_W, libc::PROT_WRITE), (libc::PF_X, libc::PROT_EXEC)];
    let access = rights.iter().filter(|(flag, _)| segment.p_flags & flag != 0).map(|(_, right)| right).sum();
    // SAFETY: the segment is a private mapping, and never loses a right that the loader gave it.
    let protect = |access: c_int| unsafe { libc::mprotect(first_page as *mut c_void, length, access) } == 0;
    if !protect(access | libc::PROT_WRITE) {
        return;
    }
    for (name, function) in REDIRECTED.iter().zip(functions) {
        if let (Some(symbol), Some(function)) = (libc.symbol(name), function) {
            // SAFETY: the entry is aligned and writable. A lookup reads the old value or the new, and adds the bias.
            let value = unsafe { AtomicU64::from_ptr(&raw mut (*symbol).st_value) };
            value.store(function.wrapping_sub(libc.bias) as u64, Release);
        }
    }
    protect(access);
}
