//! Call stacks in the few characters that a screen has for them.

use std::io::{self, Write};

use dfwmalloc_analysis::{frames_of, past_wrappers, plain_name, split_frame};
use dfwmalloc_cli::display::{Count, shorten};
use dfwmalloc_protocol::dump::Metadata;

const WIDTH: usize = 78;
const NAME_WIDTH: usize = 50;
const LINES: usize = 2;

/// What stands for a function in a table, above its frames.
pub fn heading(rank: u64, sites: usize) -> String {
    if sites == 1 { format!("#{rank}") } else { format!("#{rank} {} sites", Count(sites as u64)) }
}

/// As many frames as fit two lines, innermost first. The one at `needed` is among them.
pub fn write_brief(out: &mut dyn Write, frames: &[String], needed: usize) -> io::Result<()> {
    let mut briefs: Vec<_> = frames.iter().take(needed + WIDTH).map(|frame| brief(frame)).collect();
    let (mut lines, shown) = wrap(&briefs);
    if shown <= needed && needed > 1 {
        briefs.splice(1..needed, ["…".into()]);
        lines = wrap(&briefs).0;
    }
    lines.iter().try_for_each(|line| writeln!(out, "  {line}"))
}

/// The lines, and how many frames they hold.
fn wrap(briefs: &[String]) -> (Vec<String>, usize) {
    let mut lines: Vec<String> = Vec::new();
    for (shown, frame) in briefs.iter().enumerate() {
        let is_last_line = lines.len() == LINES;
        match lines.last_mut() {
            Some(line) if line.chars().count() + 3 + frame.chars().count() <= WIDTH => {
                *line += &format!(" < {frame}")
            }
            Some(_) if is_last_line => return (lines, shown),
            Some(_) => lines.push(shorten(&format!("< {frame}"), WIDTH).into()),
            None => lines.push(shorten(frame, WIDTH).into()),
        }
    }
    (lines, briefs.len())
}

/// A frame with no folders and no offset beside a name.
pub fn brief(frame: &str) -> String {
    match split_frame(frame) {
        (name, Some(place)) if place.contains("+0x") => short_name(name),
        (name, Some(place)) if place.ends_with(|c: char| c.is_ascii_digit()) => {
            format!("{} ({})", short_name(name), place.rsplit('/').next().unwrap_or(place))
        }
        _ => short_name(frame),
    }
}

/// Long names differ in the function's own name, which comes last. So the arguments go first, then the start.
fn short_name(name: &str) -> String {
    if name.chars().count() <= NAME_WIDTH {
        return name.into();
    }
    let plain = plain_name(name);
    match plain.chars().count().checked_sub(NAME_WIDTH) {
        Some(excess @ 1..) => ['…'].into_iter().chain(plain.chars().skip(excess + 1)).collect(),
        _ => plain,
    }
}

/// Names the site whose dead blocks lie around some frames' survivors, by its first frame that is not theirs.
pub fn maker_name(maker: u64, survivors: &[String], metadata: &Metadata) -> String {
    let frames = frames_of(maker, metadata);
    let frames = past_wrappers(&frames);
    let shared = frames.iter().zip(survivors).take_while(|(a, b)| a == b).count();
    frames.get(shared).or(frames.first()).map_or("another site".into(), |frame| brief(frame))
}

/// Every frame of a call stack, below a line that says which of several it is.
pub fn write_whole(
    out: &mut dyn Write,
    heading: Option<String>,
    frames: &[impl AsRef<str>],
) -> io::Result<()> {
    heading.into_iter().try_for_each(|heading| writeln!(out, " {heading}"))?;
    frames.iter().try_for_each(|frame| writeln!(out, "  {}", frame.as_ref()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_name_keeps_the_part_that_differs() {
        let class = "shop::Table<std::pair<std::string, long>, shop::Hasher<std::string> >";
        let frame = |method| format!("void {class}::{method}<int>(int const&) const (/src/table.h:9)");
        assert_eq!(brief(&frame("insert")), "shop::Table::insert (table.h:9)");
        let rust =
            "<shop::storage::table::Table<alloc::string::String> as core::clone::Clone>::clone (shop+0x10)";
        assert_eq!(brief(rust), "shop::storage::table::Table::clone");
        assert!(brief(&format!("{}::insert", "space".repeat(20))).ends_with("space::insert"));
    }

    #[test]
    fn the_frame_that_tells_a_group_apart_is_shown() {
        let (frames, mut text) =
            (Vec::from_iter((0..30).map(|depth| format!("function_{depth}"))), Vec::new());
        write_brief(&mut text, &frames, 25).unwrap();
        assert!(text.starts_with("  function_0 < … < function_25 < function_26".as_bytes()));
    }
}
