//! The shape of the source: imports point down through the layers, and only `os` talks to the kernel.

use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 7] = ["base", "os", "store", "thread", "front", "features", "api"];
const SEAM: &str = "upcalls";

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    entries.flat_map(|path| if path.is_dir() { files_in(&path) } else { vec![path] }).collect()
}

/// Each line of code in each layer, with the layer's height and the line's place.
fn lines() -> Vec<(usize, String, String)> {
    let mut lines = Vec::new();
    for (height, layer) in LAYERS.iter().enumerate() {
        for path in files_in(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(layer)) {
            for (index, line) in std::fs::read_to_string(&path).unwrap().lines().enumerate() {
                let code = line.split("//").next().unwrap_or_default();
                lines.push((height, format!("{}:{}", path.display(), index + 1), code.to_owned()));
            }
        }
    }
    lines
}

/// Whether a line names something above its layer. What the crate's root exports counts as the top.
fn points_up(height: usize, code: &str) -> bool {
    code.contains("super::super::")
        || code.split("crate::").skip(1).any(|path| {
            let name = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap_or_default();
            name != SEAM
                && LAYERS.iter().position(|layer| *layer == name).unwrap_or(LAYERS.len() - 1) > height
        })
}

#[test]
fn imports_point_down() {
    assert!(points_up(2, "use crate::front::reclaim;") && points_up(5, "use crate::{Statistics, os};"));
    assert!(!points_up(2, "use crate::os::log;") && !points_up(1, "use crate::upcalls::Cache;"));
    let upward: Vec<_> = lines().into_iter().filter(|(height, _, code)| points_up(*height, code)).collect();
    assert!(upward.is_empty(), "move the item down, or name it in {SEAM}.rs: {upward:#?}");
}

#[test]
fn only_os_makes_system_calls() {
    let is_raw = |code: &str| ["libc::SYS_", "syscall(", "asm!("].iter().any(|mark| code.contains(mark));
    let (inside, outside): (Vec<_>, Vec<_>) = lines()
        .into_iter()
        .filter(|(_, _, code)| is_raw(code))
        .partition(|(height, ..)| LAYERS[*height] == "os");
    assert!(!inside.is_empty() && outside.is_empty(), "give each a function in os: {outside:#?}");
}

#[test]
fn every_entry_at_the_top_is_a_layer() {
    let top = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").read_dir().unwrap();
    for name in top.map(|entry| entry.unwrap().path().file_stem().unwrap().to_string_lossy().into_owned()) {
        assert!(LAYERS.contains(&name.as_str()) || name == SEAM || name == "lib", "{name}");
    }
}
