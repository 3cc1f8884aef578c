//! The functions of `dfwmalloc.h` that concern the whole heap. The header documents them.

use core::ffi::{c_char, c_int, c_void};

use dfwmalloc::{ScanReport, Statistics, raw};

/// `struct dfwmalloc_statistics`
#[repr(C)]
struct CStatistics {
    heap_size: usize,
    alloced_bytes: usize,
    usable_bytes: usize,
    cached_bytes: usize,
    dirty_bytes: usize,
    arenas: usize,
    blocks: usize,
    peak_bytes: usize,
    scan_passes: usize,
    scan_repaired: usize,
    scan_retired: usize,
    reserved: [usize; 13],
}

/// `struct dfwmalloc_leak`
#[repr(C)]
struct CLeak {
    address: usize,
    size: usize,
    thread: i64,
    microseconds: u64,
    stack: *const usize,
    depth: usize,
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_version() -> c_int {
    dfwmalloc::VERSION as c_int
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_version_string() -> *const c_char {
    // The name in front is for `strings libdfwmalloc.so | grep VERSION`.
    const NAME: &str = "DFWMALLOC_VERSION=";
    static TEXT: &str = concat!("DFWMALLOC_VERSION=", env!("CARGO_PKG_VERSION"), "\0");
    core::hint::black_box(TEXT).as_ptr().wrapping_add(NAME.len()).cast()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_set_log_callback(callback: Option<raw::Callback>, context: *mut c_void) {
    // SAFETY: the header asks the same of the caller.
    unsafe { raw::set_callback(callback, context) }
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_check(pointer: *const u8) -> usize {
    dfwmalloc::check(pointer)
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_enable_backtrace() -> c_int {
    status(dfwmalloc::enable_backtrace())
}

/// Zero for success, or -1.
pub fn status(succeeded: bool) -> c_int {
    c_int::from(succeeded) - 1
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_dump_leaks(
    visit: Option<extern "C" fn(&CLeak, *mut c_void)>,
    context: *mut c_void,
) -> isize {
    let count = dfwmalloc::for_each_leak(|leak| {
        let dfwmalloc::Leak { address, size, thread, microseconds, stack, .. } = *leak;
        let (thread, depth) = (thread.into(), stack.len());
        let leak = CLeak { address, size, thread, microseconds, stack: stack.as_ptr(), depth };
        visit.inspect(|visit| visit(&leak, context));
    });
    count.map_or(-1, |count| count as isize)
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_log_leaks() -> isize {
    dfwmalloc::log_leaks().map_or(-1, |count| count as isize)
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_free_foreign() {
    dfwmalloc::free_foreign();
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_truncate_heap() -> usize {
    dfwmalloc::trim()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn dfwmalloc_stats(result: *mut CStatistics) {
    let (heap, accounts, scans) = (Statistics::gather(), dfwmalloc::accounts(), ScanReport::total());
    let statistics = CStatistics {
        heap_size: heap.mapped + heap.huge,
        alloced_bytes: accounts.map_or(heap.used + heap.huge, |accounts| accounts.bytes),
        usable_bytes: heap.used + heap.huge,
        cached_bytes: heap.cached,
        dirty_bytes: heap.dirty,
        arenas: heap.arena_count,
        blocks: accounts.map_or(0, |accounts| accounts.count),
        peak_bytes: accounts.map_or(0, |accounts| accounts.peak_bytes),
        scan_passes: scans.passes,
        scan_repaired: scans.repaired,
        scan_retired: scans.retired,
        reserved: [0; 13],
    };
    if !result.is_null() {
        // SAFETY: the caller passes room for the structure.
        unsafe { result.write(statistics) }
    }
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_heap_size() -> usize {
    dfwmalloc::heap_size()
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_alloced_bytes() -> usize {
    dfwmalloc::allocated_bytes()
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_efficiency() -> c_int {
    status(dfwmalloc::efficiency())
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_scan(budget: usize) -> usize {
    let report = dfwmalloc::scan(budget);
    report.repaired + report.retired
}

#[unsafe(no_mangle)]
extern "C" fn dfwmalloc_audit() -> usize {
    dfwmalloc::audit()
}
