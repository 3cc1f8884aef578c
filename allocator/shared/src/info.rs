//! glibc's functions for looking at the heap and tuning it, answered for our heap.

use core::ffi::c_int;

use dfwmalloc::{Statistics, raw};

/// It keeps no padding, and returns whether anything went back.
#[unsafe(no_mangle)]
extern "C" fn malloc_trim(_padding: usize) -> c_int {
    (dfwmalloc::trim() > 0).into()
}

/// Three of glibc's parameters have a meaning here. The others are accepted, because programs treat a refusal as an error.
#[unsafe(no_mangle)]
extern "C" fn mallopt(parameter: c_int, value: c_int) -> c_int {
    match parameter {
        // As in glibc, a negative threshold is a very large one.
        libc::M_TRIM_THRESHOLD => raw::TRIM_THRESHOLD.set(value as usize),
        libc::M_MMAP_MAX => raw::MOST_MAPPINGS.set(value.max(0) as usize),
        libc::M_ARENA_MAX if value > 0 => raw::MOST_ARENAS.set(value as usize),
        _ => {}
    }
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

unsafe extern "C" {
    static stderr: *mut libc::FILE;
}

/// It writes to the stream, not the descriptor: programs capture the figures by pointing `stderr` elsewhere.
#[unsafe(no_mangle)]
extern "C" fn malloc_stats() {
    let heap = Statistics::gather();
    let lines = [
        (c"arenas", heap.arena_count),
        (c"system bytes", heap.mapped + heap.huge),
        (c"in use bytes", heap.used + heap.huge),
        (c"cached bytes", heap.cached),
        (c"mmap regions", heap.huge_count),
        (c"mmap bytes", heap.huge),
    ];
    for (name, figure) in lines {
        // SAFETY: the program keeps `stderr` an open stream, and the format takes a string and a size.
        unsafe { libc::fprintf(stderr, c"dfwmalloc: %-16s = %10zu\n".as_ptr(), name.as_ptr(), figure) };
    }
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
