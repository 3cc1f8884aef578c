//! The `dfwmalloc-replay` program.

use std::process::ExitCode;

/// Takes its memory straight from the kernel, which keeps our bookkeeping off the heap under test.
#[global_allocator]
static BOOKKEEPING: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

fn main() -> ExitCode {
    dfwmalloc_replay::main()
}
