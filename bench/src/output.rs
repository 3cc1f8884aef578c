//! Saves a section's results, and copies the saved charts to a Markdown page.

use anyhow::{Context, Result, ensure};
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// Where a section's chart lies, seen from its Markdown: the same in the results and in the docs.
pub fn chart_path(section: &str) -> String {
    format!("images/bench-{section}.svg")
}

/// Writes by rename, so that an interrupted run leaves the old file.
pub fn write(path: &Path, contents: &[u8]) -> Result<()> {
    let attempt = || -> Result<()> {
        let path = std::path::absolute(path)?;
        let folder = path.parent().context("it has no folder")?;
        fs::create_dir_all(folder)?;
        let mut file =
            tempfile::Builder::new().permissions(Permissions::from_mode(0o666)).tempfile_in(folder)?;
        file.write_all(contents)?;
        file.persist(&path)?;
        Ok(())
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

/// Puts each saved chart that `page` shows beside it. Returns the sections that had one.
pub fn publish<'a>(results: &Path, page: &Path, sections: &[&'a str]) -> Result<Vec<&'a str>> {
    let read =
        |path: &Path| fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()));
    let text = read(page)?;
    let is_wanted = |chart: String| text.contains(&chart) && results.join(chart).exists();
    let found: Vec<&str> =
        sections.iter().copied().filter(|section| is_wanted(chart_path(section))).collect();
    ensure!(!found.is_empty(), "{} has no chart for that page; run `make bench` first", results.display());
    for chart in found.iter().map(|section| chart_path(section)) {
        write(&page.with_file_name(&chart), read(&results.join(&chart))?.as_bytes())?;
    }
    Ok(found)
}
