//! The program's own destination for the log.

use core::ffi::c_void;
use core::mem::transmute;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::SeqCst;

/// Takes text, its length, and the context that it was set with.
pub type Callback = unsafe extern "C" fn(*const u8, usize, *mut c_void);

/// Odd while the other two are being changed.
static VERSION: AtomicUsize = AtomicUsize::new(0);
static FUNCTION: AtomicUsize = AtomicUsize::new(0);
static CONTEXT: AtomicUsize = AtomicUsize::new(0);

/// Sends the log to `callback`, or to the standard error again.
///
/// # Safety
/// Any thread may call `callback` with `context` from now on.
pub unsafe fn set_callback(callback: Option<Callback>, context: *mut c_void) {
    while VERSION.fetch_or(1, SeqCst) & 1 != 0 {
        core::hint::spin_loop();
    }
    FUNCTION.store(callback.map_or(0, |callback| callback as usize), SeqCst);
    CONTEXT.store(context as usize, SeqCst);
    VERSION.fetch_add(1, SeqCst);
}

/// Sends the log to `sink` or, with `None`, to the standard error again.
///
/// Any thread may call it. Messages arrive as whole lines, and dumps in pieces of any length.
pub fn set_log(sink: Option<fn(&[u8])>) {
    unsafe extern "C" fn call(text: *const u8, length: usize, sink: *mut c_void) {
        // SAFETY: the context is the function from below, and `deliver` passes a slice.
        unsafe { transmute::<*mut c_void, fn(&[u8])>(sink)(core::slice::from_raw_parts(text, length)) }
    }
    let context = sink.map_or(core::ptr::null_mut(), |sink| sink as *mut c_void);
    // SAFETY: `call` suits that context, and a function pointer suits any thread.
    unsafe { set_callback(sink.map(|_| call as Callback), context) }
}

/// Returns false if there is no callback, or if it is being changed at this moment.
pub fn deliver(bytes: &[u8]) -> bool {
    let version = VERSION.load(SeqCst);
    let (function, context) = (FUNCTION.load(SeqCst), CONTEXT.load(SeqCst));
    let is_usable = function != 0 && VERSION.load(SeqCst) == version & !1;
    if is_usable {
        // SAFETY: one call of `set_callback` stored both, with that promise.
        unsafe {
            transmute::<usize, Callback>(function)(bytes.as_ptr(), bytes.len(), context as *mut c_void)
        };
    }
    is_usable
}
