//! The docs name what the code has, and their links lead somewhere.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use dfwmalloc_tests::root;

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(root().join(path)).unwrap()
}

fn files_below(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(root().join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let all = paths.flat_map(|path| if path.is_dir() { files_below(&path, extension) } else { vec![path] });
    all.filter(|path| path.extension().is_some_and(|it| it == extension)).collect()
}

/// The source of the libraries and programs, less the build options.
fn run_time_code() -> String {
    let folders = ["allocator/src", "allocator/shared/src", "protocol/src", "analysis/src", "fragtool/src"];
    let files = folders.iter().flat_map(|folder| files_below(folder.as_ref(), "rs"));
    files.filter(|path| !path.ends_with("base/config.rs")).map(read).collect()
}

/// The names of our variables that stand alone between `before` and `after`.
fn variables(text: &str, before: &str, after: char) -> BTreeSet<String> {
    let prefix = format!("{before}DFWMALLOC_");
    let names = text.split(&prefix).skip(1).filter_map(|rest| Some(rest.split_once(after)?.0));
    names.filter(|name| name.chars().all(|it| it.is_ascii_uppercase() || it == '_')).map(Into::into).collect()
}

#[test]
fn every_variable_has_its_row_and_every_row_its_variable() {
    let listed = variables(&read("docs/variables.md"), "\n| `", '`');
    assert!(listed.contains("PURGE_DELAY_MS"));
    assert_eq!(listed, variables(&run_time_code(), "\"", '"'));
}

#[test]
fn each_message_on_the_troubleshooting_page_is_in_the_code() {
    let (page, code) = (read("docs/troubleshooting.md"), run_time_code());
    let first_cells = page.lines().filter_map(|line| line.split('|').nth(1));
    let messages: Vec<_> = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(messages.len() > 10);
    for message in messages {
        assert!(code.contains(message), "{message}");
    }
}

/// The anchor that GitHub gives to a heading.
fn anchor(heading: &str) -> String {
    let title = heading.trim_start_matches('#').trim_start().to_lowercase().replace(' ', "-");
    title.replace(|it: char| !it.is_alphanumeric() && !"-_".contains(it), "")
}

#[test]
fn links_lead_to_a_file_and_a_heading() {
    let top = ["README.md", "CONTRIBUTING.md", "CHANGELOG.md"].map(|name| root().join(name));
    let mut broken = Vec::new();
    for page in files_below("docs".as_ref(), "md").into_iter().chain(top) {
        for (link, _) in read(&page).split("](").skip(1).filter_map(|rest| rest.split_once(')')) {
            let (file, wanted) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_heading = || read(&target).lines().any(|it| it.starts_with('#') && anchor(it) == wanted);
            if !(link.contains("://") || target.exists() && (wanted.is_empty() || has_heading())) {
                broken.push(format!("{}: {link}", page.display()));
            }
        }
    }
    assert!(broken.is_empty(), "{broken:#?}");
}
