//! The kernel's memory figures, in bytes.

use std::fs::read_to_string;

use anyhow::{Context, Result};

pub fn available() -> Result<u64> {
    figure("/proc/meminfo", "MemAvailable:")
}

/// This process's resident anonymous memory, counted exactly from its page tables.
pub fn resident() -> Result<u64> {
    figure("/proc/self/smaps_rollup", "Anonymous:")
}

/// The same at its highest so far. It is approximate, but sees peaks that last less than an operation.
pub fn high_water() -> Result<u64> {
    let status = |key| figure("/proc/self/status", key);
    Ok(status("VmHWM:")?.saturating_sub(status("RssFile:")? + status("RssShmem:")?))
}

fn figure(file: &str, key: &str) -> Result<u64> {
    let text = read_to_string(file).with_context(|| format!("cannot read {file}"))?;
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.split_whitespace().next()?.parse().ok());
    value.map(|kib: u64| kib * 1024).with_context(|| format!("{file} has no {key}"))
}
