//! Enough generics to make the compiler allocate, on several threads.

fn main() {
    let mut seen = std::collections::BTreeMap::new();
    for argument in std::env::args() {
        *seen.entry(argument).or_insert(0) += 1;
    }
    println!("{seen:?}");
}
