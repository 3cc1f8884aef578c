//! The twenty C++ operators.
//!
//! Four do the work. The standard defines the others in terms of those, and a program that replaces only
//! some relies on it, so they jump through the global offset table.
//!
//! Rust cannot throw. When memory runs out, `new` jumps to the C++ runtime's own operator, which calls
//! our `malloc` again, runs the new-handler and throws.

use core::arch::naked_asm;
use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use dfwmalloc::raw;

use crate::glibc::Glibc;
use crate::{malloc, symbols};

/// `operator new(size_t)`
#[unsafe(export_name = "_Znwm")]
extern "C" fn new(size: usize) -> *mut u8 {
    raw::try_allocate(size).unwrap_or_else(|| new_slowly(size))
}

/// `operator delete(void*)`
#[unsafe(export_name = "_ZdlPv")]
unsafe extern "C" fn delete(pointer: *mut u8) {
    // SAFETY: the contract of `delete`.
    unsafe { raw::free::<Glibc>(pointer) }
}

/// `operator delete(void*, align_val_t)`
#[unsafe(export_name = "_ZdlPvSt11align_val_t")]
unsafe extern "C" fn delete_aligned(pointer: *mut u8, _align: usize) {
    // SAFETY: the contract of `delete`.
    unsafe { raw::free::<Glibc>(pointer) }
}

/// A function body that calls `$first` with the operator's arguments and returns its result, or, if
/// that is null, jumps to the runtime's operator `$name` with the same arguments.
macro_rules! or_runtime {
    ($first:path, $name:literal, $otherwise:path) => {
        naked_asm!(
            ".cfi_startproc",
            "push rdi", ".cfi_adjust_cfa_offset 8",
            "push rsi", ".cfi_adjust_cfa_offset 8",
            "push rdx", ".cfi_adjust_cfa_offset 8",
            "call {first}",
            "xor r11d, r11d",
            "test rax, rax",
            "jnz 2f",
            "lea rdi, [rip + 4f]",
            "lea rsi, [rip + {otherwise}]",
            "call {find}",
            "mov r11, rax",
            "2:",
            "pop rdx", ".cfi_adjust_cfa_offset -8",
            "pop rsi", ".cfi_adjust_cfa_offset -8",
            "pop rdi", ".cfi_adjust_cfa_offset -8",
            "test r11, r11",
            "jnz 3f",
            "ret",
            "3: jmp r11",
            ".cfi_endproc",
            concat!("4: .asciz \"", $name, "\""),
            first = sym $first, otherwise = sym $otherwise, find = sym runtime_operator,
        )
    };
}

/// The C++ runtime's definition of an operator; `otherwise` if no runtime exports one.
unsafe extern "C" fn runtime_operator(name: *const c_char, otherwise: usize) -> usize {
    // SAFETY: `or_runtime` passes a C string.
    let name = unsafe { CStr::from_ptr(name) };
    let remembered = NOTHROW_FORMS.iter().find(|(form, _)| *form == name);
    let address = remembered.map(|(_, address)| address.load(Relaxed)).filter(|&address| address != 0);
    address.or_else(|| symbols::find_elsewhere(name)).unwrap_or(otherwise)
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: extern "C" fn() = remember_nothrow_forms;

/// A program that replaces `new` needs them on every call, and a search takes the loader's lock, which the
/// child of a `fork` may never get. What is loaded this early is never unloaded.
extern "C" fn remember_nothrow_forms() {
    for (name, address) in NOTHROW_FORMS.iter().filter(|_| !new_is_ours()) {
        address.store(symbols::find_elsewhere(name).unwrap_or(0), Relaxed);
    }
}

extern "C" fn cannot_throw(size: usize) -> ! {
    raw::stop(format_args!("operator new cannot get {size} bytes, and no C++ runtime is there to throw"))
}

extern "C" fn null() -> *mut u8 {
    core::ptr::null_mut()
}

extern "C" fn allocate(size: usize) -> *mut u8 {
    raw::allocate(size)
}

extern "C" fn allocate_aligned(size: usize, align: usize) -> *mut u8 {
    malloc::aligned(align, size)
}

#[unsafe(naked)]
extern "C" fn new_slowly(size: usize) -> *mut u8 {
    or_runtime!(allocate, "_Znwm", cannot_throw)
}

/// `operator new(size_t, align_val_t)`
#[unsafe(naked)]
#[unsafe(export_name = "_ZnwmSt11align_val_t")]
extern "C" fn new_aligned(size: usize, align: usize) -> *mut u8 {
    or_runtime!(allocate_aligned, "_ZnwmSt11align_val_t", cannot_throw)
}

/// Whether the program has left each of the four throwing forms of `new` to us.
extern "C" fn new_is_ours() -> bool {
    let (plain, array, aligned, aligned_array, start, end): (usize, usize, usize, usize, usize, usize);
    // SAFETY: reads entries of the global offset table, and takes the addresses of two linker symbols.
    unsafe {
        core::arch::asm!(
            "mov {}, [rip + _Znwm@GOTPCREL]",
            "mov {}, [rip + _Znam@GOTPCREL]",
            "mov {}, [rip + _ZnwmSt11align_val_t@GOTPCREL]",
            "mov {}, [rip + _ZnamSt11align_val_t@GOTPCREL]",
            ".hidden __ehdr_start, _DYNAMIC",
            ".weak _DYNAMIC",
            "lea {}, [rip + __ehdr_start]",
            "lea {}, [rip + _DYNAMIC]",
            out(reg) plain, out(reg) array, out(reg) aligned, out(reg) aligned_array, out(reg) start, out(reg) end,
            options(pure, nomem, nostack, preserves_flags),
        );
    }
    [plain, array, aligned, aligned_array].iter().all(|operator| (start..end).contains(operator))
}

/// The forms that do not throw must call the program's own `new`, if it has one, and catch what that
/// throws. Only the runtime can do so, and null sends them there.
extern "C" fn allocate_unless_replaced(size: usize) -> *mut u8 {
    if new_is_ours() { allocate(size) } else { null() }
}

extern "C" fn allocate_aligned_unless_replaced(size: usize, align: usize) -> *mut u8 {
    if new_is_ours() { allocate_aligned(size, align) } else { null() }
}

const fn c_string(text: &str) -> &CStr {
    let Ok(string) = CStr::from_bytes_with_nul(text.as_bytes()) else { panic!("no zero at the end") };
    string
}

macro_rules! nothrow_operators {
    ($($function:ident: $name:literal => $first:path,)*) => {
        /// Each one's name, and the address of the runtime's version or zero.
        static NOTHROW_FORMS: [(&CStr, AtomicUsize); 4] =
            [$((c_string(concat!($name, "\0")), AtomicUsize::new(0))),*];
        $(
            #[unsafe(naked)]
            #[unsafe(export_name = $name)]
            extern "C" fn $function() {
                or_runtime!($first, $name, null)
            }
        )*
    };
}

nothrow_operators! {
    new_nothrow: "_ZnwmRKSt9nothrow_t" => allocate_unless_replaced,
    new_array_nothrow: "_ZnamRKSt9nothrow_t" => allocate_unless_replaced,
    new_aligned_nothrow: "_ZnwmSt11align_val_tRKSt9nothrow_t" => allocate_aligned_unless_replaced,
    new_array_aligned_nothrow: "_ZnamSt11align_val_tRKSt9nothrow_t" => allocate_aligned_unless_replaced,
}

/// A program's own `new` may ask us for any size, so only ours is held to the size that `delete` names.
#[cfg(feature = "debug")]
extern "C" fn check_size(pointer: *mut u8, size: usize) {
    if new_is_ours() {
        raw::check_size(pointer, size);
    }
}

/// A function body that jumps to the operator `$target`. The debug heap first checks a `sized` one's size.
macro_rules! forward {
    ($target:literal) => {
        naked_asm!(concat!("jmp qword ptr [rip + ", $target, "@GOTPCREL]"))
    };
    (sized $target:literal) => {
        #[cfg(not(feature = "debug"))]
        naked_asm!("mov rsi, rdx", concat!("jmp qword ptr [rip + ", $target, "@GOTPCREL]"));
        #[cfg(feature = "debug")]
        naked_asm!(
            ".cfi_startproc",
            "push rdi", ".cfi_adjust_cfa_offset 8",
            "push rsi", ".cfi_adjust_cfa_offset 8",
            "push rdx", ".cfi_adjust_cfa_offset 8",
            "call {check}",
            // Where there is an alignment, it takes the size's place.
            "pop rsi", ".cfi_adjust_cfa_offset -8",
            "pop rdx", ".cfi_adjust_cfa_offset -8",
            "pop rdi", ".cfi_adjust_cfa_offset -8",
            concat!("jmp qword ptr [rip + ", $target, "@GOTPCREL]"),
            ".cfi_endproc",
            check = sym check_size,
        );
    };
}

macro_rules! forwarding_operators {
    ($($function:ident: $name:literal => to $target:literal $(, $sized:ident)?;)*) => {$(
        #[unsafe(naked)]
        #[unsafe(export_name = $name)]
        extern "C" fn $function() {
            forward!($($sized)? $target);
        }
    )*};
}

forwarding_operators! {
    new_array: "_Znam" => to "_Znwm";
    new_array_aligned: "_ZnamSt11align_val_t" => to "_ZnwmSt11align_val_t";
    delete_sized: "_ZdlPvm" => to "_ZdlPv", sized;
    delete_nothrow: "_ZdlPvRKSt9nothrow_t" => to "_ZdlPv";
    delete_array: "_ZdaPv" => to "_ZdlPv";
    delete_array_sized: "_ZdaPvm" => to "_ZdaPv", sized;
    delete_array_nothrow: "_ZdaPvRKSt9nothrow_t" => to "_ZdaPv";
    delete_aligned_sized: "_ZdlPvmSt11align_val_t" => to "_ZdlPvSt11align_val_t", sized;
    delete_aligned_nothrow: "_ZdlPvSt11align_val_tRKSt9nothrow_t" => to "_ZdlPvSt11align_val_t";
    delete_array_aligned: "_ZdaPvSt11align_val_t" => to "_ZdlPvSt11align_val_t";
    delete_array_aligned_sized: "_ZdaPvmSt11align_val_t" => to "_ZdaPvSt11align_val_t", sized;
    delete_array_aligned_nothrow: "_ZdaPvSt11align_val_tRKSt9nothrow_t" => to "_ZdaPvSt11align_val_t";
}
