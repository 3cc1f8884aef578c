//! Stops the build, with one sentence, for a target that the allocator does not support.

fn main() {
    let setting = |name: &str| std::env::var(format!("CARGO_CFG_TARGET_{name}")).unwrap_or_default();
    if ["ARCH", "POINTER_WIDTH", "OS", "ENV"].map(setting) != ["x86_64", "64", "linux", "gnu"] {
        let target = std::env::var("TARGET").unwrap_or_default();
        println!(
            "cargo::error=DFWMalloc runs only on x86-64 Linux with glibc, and this build is for {target}"
        );
    }
    println!("cargo::rerun-if-changed=build.rs");
}
