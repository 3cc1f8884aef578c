//! Linker flags of the shared library.

fn main() {
    // Starting before every other library makes our fork handler the last to prepare, as glibc's own is.
    // Handlers and a key destructor point into the library, so it is never unloaded.
    println!("cargo::rustc-link-arg-cdylib=-Wl,-z,initfirst,-z,nodelete");
    println!("cargo::rerun-if-changed=build.rs");
}
