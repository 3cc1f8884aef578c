//! Saves a section's results, and copies saved results into a Markdown page.

use anyhow::{Context, Result, ensure};
use std::fs::{self, Permissions};
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

const END_MARKER: &str = "<!-- end of results -->";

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

/// Puts each section's saved tables between its markers in `page`, and its chart beside the page.
/// Returns the sections that had results.
pub fn publish<'a>(results: &Path, page: &Path, sections: &[&'a str]) -> Result<Vec<&'a str>> {
    let read =
        |path: &Path| fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()));
    let tables = |section: &str| results.join(format!("{section}.md"));
    let found: Vec<&str> = sections.iter().copied().filter(|section| tables(section).exists()).collect();
    ensure!(!found.is_empty(), "{} has no results; run `make bench` first", results.display());
    let mut text = read(page)?;
    for section in &found {
        text = replace_results(&text, section, &read(&tables(section))?)
            .with_context(|| format!("cannot update {}", page.display()))?;
    }
    for chart in found.iter().map(|section| chart_path(section)).filter(|chart| results.join(chart).exists())
    {
        write(&page.with_file_name(&chart), read(&results.join(&chart))?.as_bytes())?;
    }
    write(page, text.as_bytes())?;
    Ok(found)
}

fn replace_results(page: &str, section: &str, tables: &str) -> Result<String> {
    let marker = format!("<!-- results: {section} -->");
    let parts =
        page.split_once(&marker).and_then(|(before, rest)| Some((before, rest.split_once(END_MARKER)?)));
    let parts = parts.filter(|(_, (old, _))| !old.contains("<!-- results:"));
    let (before, (_, after)) =
        parts.with_context(|| format!("it needs the lines {marker} and {END_MARKER}"))?;
    Ok(format!("{before}{marker}\n\n{}\n\n{END_MARKER}{after}", tables.trim()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_marked_part_changes() {
        let page = |tables: &str| format!("A\n<!-- results: size -->\n\n{tables}\n\n{END_MARKER}\nB\n");
        assert_eq!(replace_results(&page("old"), "size", "new\n").unwrap(), page("new"));
        assert!(replace_results(&page("old"), "speed", "new").is_err());
        let unclosed = format!("<!-- results: speed -->\nprose\n{}", page("old"));
        assert!(replace_results(&unclosed, "speed", "new").is_err());
    }
}
