//! The C and C++ interface of DFWMalloc. It is a crate of its own, so that `malloc` is exported from
//! the shared library and from nothing else.

#![no_std]

#[cfg(not(feature = "freestanding"))]
extern crate std;

mod api;
mod cxx;
mod defragment;
#[cfg(not(feature = "archive"))]
mod dlopen;
mod glibc;
mod info;
mod inline;
#[cfg(feature = "fragtool")]
mod inspect;
mod malloc;
mod private;
mod symbols;

/// Makes the link fail with any other C library, and gives a static program the function that the start asks.
#[cfg(feature = "archive")]
#[used]
static NEEDS_GLIBC: unsafe extern "C" fn() -> *const core::ffi::c_char = libc::gnu_get_libc_version;

#[cfg(feature = "freestanding")]
mod freestanding {
    // Before glibc 2.34 these were three libraries.
    #[link(name = "pthread")]
    #[link(name = "dl")]
    #[link(name = "c")]
    unsafe extern "C" {}

    // `core` comes compiled for unwinding, and a less optimised build keeps its references to this. Nothing
    // unwinds through those frames.
    core::arch::global_asm!(
        ".pushsection .text.rust_eh_personality,\"ax\",@progbits",
        ".weak rust_eh_personality",
        ".hidden rust_eh_personality",
        "rust_eh_personality: ud2",
        ".popsection",
    );

    #[panic_handler]
    fn panic(panic: &core::panic::PanicInfo) -> ! {
        let (file, line) = panic.location().map_or(("", 0), |place| (place.file(), place.line()));
        dfwmalloc::raw::stop(format_args!("the heap's metadata is damaged (found at {file}:{line})"))
    }
}
