//! Environment variables. The library starts before libc has set `environ`, so `getenv` is of no use.

use core::ffi::{CStr, c_char};
use core::sync::atomic::{AtomicPtr, Ordering::Relaxed};

static AT_START: AtomicPtr<*const c_char> = AtomicPtr::new(core::ptr::null_mut());

unsafe extern "C" {
    static environ: *const *const c_char;
}

/// Keeps the array that the loader passes to constructors, for use until libc has started.
///
/// # Safety
/// `variables` is null, or a null-terminated array of C strings that lasts until then.
pub unsafe fn remember(variables: *const *const c_char) {
    AT_START.store(variables.cast_mut(), Relaxed);
}

/// A variable's value. Set-uid and similar programs see none.
pub fn variable(name: &str) -> Option<&'static [u8]> {
    // SAFETY: both arrays are null-terminated lists of C strings; like `getenv`, we rely on the program
    // not to change them meanwhile.
    unsafe {
        let list = if environ.is_null() { AT_START.load(Relaxed) } else { environ };
        if list.is_null() || libc::getauxval(libc::AT_SECURE) != 0 {
            return None;
        }
        (0..).map(|index| *list.add(index)).take_while(|entry| !entry.is_null()).find_map(|entry| {
            CStr::from_ptr(entry).to_bytes().strip_prefix(name.as_bytes())?.strip_prefix(b"=")
        })
    }
}

/// Whether a variable is set to something other than nothing or `0`.
pub fn is_on(name: &str) -> bool {
    variable(name).is_some_and(|value| !matches!(value, b"" | b"0"))
}
