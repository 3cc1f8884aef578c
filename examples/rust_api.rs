//! DFWMalloc from safe Rust. The `debug` feature adds exact accounts and the list of live allocations.
//!
//!     cargo run -p dfwmalloc --example rust_api --features debug

#![forbid(unsafe_code)]

use std::io::Write;

use dfwmalloc::{DfwMalloc, PrivateArena};

#[global_allocator]
static ALLOCATOR: DfwMalloc = DfwMalloc;

fn main() {
    dfwmalloc::set_log(Some(|text| _ = std::io::stdout().write_all(text)));
    println!("DFWMalloc {}", dfwmalloc::VERSION_STRING);

    let before = dfwmalloc::allocated_bytes();
    let bytes = vec![7u8; 4096];
    assert_eq!(dfwmalloc::check(bytes.as_ptr()), 4096);
    assert_eq!(dfwmalloc::allocated_bytes() - before, 4096);

    let arena = PrivateArena::new().expect("there is room for an arena");
    let point = arena.store((3, 4)).expect("there is memory");
    let mut text = arena.buffer(5).expect("there is memory");
    text.copy_from_slice(b"hello");
    assert!(text.resize(1 << 20) && text.starts_with(b"hello\0") && *point == (3, 4));
    drop(text);
    drop(arena);
    assert_eq!(dfwmalloc::allocated_bytes() - before, 4096);

    assert!(!dfwmalloc::should_move(bytes.as_ptr()), "it has its page to itself");

    let mut size = None;
    let live = dfwmalloc::for_each_leak(|leak| {
        if leak.address == bytes.as_ptr().addr() {
            size = Some(leak.size);
        }
    });
    assert_eq!(size, cfg!(feature = "debug").then_some(4096));
    live.inspect(|count| println!("{count} live allocations"));

    let scanned = dfwmalloc::scan(usize::MAX);
    assert_eq!((scanned.repaired, scanned.retired, dfwmalloc::audit()), (0, 0, 0));
    println!("gave back {} bytes", dfwmalloc::trim());
}
