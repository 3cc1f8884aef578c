//! A Rust program on DFWMalloc, which can be dumped with no preload.
//!
//!     DFWMALLOC_FRAGTOOL=1 cargo run --manifest-path examples/rust/Cargo.toml

#[global_allocator]
static ALLOCATOR: dfwmalloc::DfwMalloc = dfwmalloc::DfwMalloc;

fn main() -> std::io::Result<()> {
    // A cache that evicts all but every fiftieth entry. The survivors pin pages that are mostly free.
    let mut cache: Vec<(u32, Vec<u8>)> = (0..50_000).map(|key| (key, vec![1; 256])).collect();
    cache.retain(|(key, _)| key % 50 == 0);

    println!("Try `dfwmalloc-fragtool report {}`, then press Enter.", std::process::id());
    std::io::stdin().read_line(&mut String::new())?;
    println!("{} entries were alive.", cache.len());
    Ok(())
}
