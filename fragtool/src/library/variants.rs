//! The names of the shared libraries. The build script reads this file too.

pub const VARIANTS: [&str; 6] = ["default", "fragtool", "crypto", "debug", "compact", "enterprise"];

pub fn file_name(variant: &str) -> String {
    if variant == "default" { "libdfwmalloc.so".into() } else { format!("libdfwmalloc-{variant}.so") }
}
