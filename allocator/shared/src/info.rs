//! glibc's functions for looking at the heap and tuning it, answered for our heap.

use core::ffi::c_int;

use dfwmalloc::{Statistics, raw};

/// It keeps no padding, and returns whether anything went back.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    (dfwmalloc::trim() > 0).into()
}

/// glibc's parameters have no meaning here. Each is accepted, because programs treat a refusal as an error.
#[unsafe(no_mangle)]
extern "C" fn mallopt(_parameter: c_int, _value: c_int) -> c_int {
    1
}

/// As in glibc, huge allocations count in `hblkhd` alone, and `arena == uordblks + fordblks`.
macro_rules! mallinfo {
    ($type:ident, $convert:expr) => {{
        let heap = Statistics::gather();
        libc::$type {
            arena: $convert(heap.mapped),
            ordblks: 0,
            smblks: 0,
            hblks: $convert(heap.huge_count),
            hblkhd: $convert(heap.huge),
            usmblks: 0,
            fsmblks: $convert(heap.cached),
            uordblks: $convert(heap.used),
            fordblks: $convert(heap.mapped.saturating_sub(heap.used)),
            keepcost: $convert(heap.dirty),
        }
    }};
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo2() -> libc::mallinfo2 {
    mallinfo!(mallinfo2, core::convert::identity)
}

#[unsafe(no_mangle)]
extern "C" fn mallinfo() -> libc::mallinfo {
    mallinfo!(mallinfo, |figure| c_int::try_from(figure).unwrap_or(c_int::MAX))
}

#[unsafe(no_mangle)]
extern "C" fn malloc_stats() {
    let heap = Statistics::gather();
    let lines = [
        ("arenas", heap.arena_count),
        ("system bytes", heap.mapped + heap.huge),
        ("in use bytes", heap.used + heap.huge),
        ("cached bytes", heap.cached),
        ("mmap regions", heap.huge_count),
        ("mmap bytes", heap.huge),
    ];
    lines.iter().for_each(|(name, figure)| raw::message(format_args!("{name:16} = {figure:10}")));
}

/// The totals of glibc's XML, without its detail for each arena.
#[unsafe(no_mangle)]
unsafe extern "C" fn malloc_info(options: c_int, stream: *mut libc::FILE) -> c_int {
    const FORMAT: &core::ffi::CStr = c"<malloc version=\"1\">
<total type=\"fast\" count=\"0\" size=\"%zu\"/>
<total type=\"rest\" count=\"0\" size=\"%zu\"/>
<total type=\"mmap\" count=\"%zu\" size=\"%zu\"/>
<system type=\"current\" size=\"%zu\"/>
<aspace type=\"total\" size=\"%zu\"/>
</malloc>
";
    if options != 0 {
        // SAFETY: the location is this thread's own.
        unsafe { *libc::__errno_location() = libc::EINVAL };
        return -1;
    }
    let heap = Statistics::gather();
    let rest = heap.mapped.saturating_sub(heap.used + heap.cached);
    // SAFETY: the caller passes an open stream, and the format takes six sizes.
    let written = unsafe {
        libc::fprintf(
            stream,
            FORMAT.as_ptr(),
            heap.cached,
            rest,
            heap.huge_count,
            heap.huge,
            heap.mapped,
            heap.mapped,
        )
    };
    written.min(0)
}
