//! How the tools print numbers, and text that came from a dump or a process.

use std::borrow::Cow;
use std::fmt::{self, Write};

const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];

/// A size for people: `512 B`, `1.5 KiB`, `40.0 MiB`, `513 MiB`. Width and alignment apply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut value, mut unit) = (self.0 as f64, 0);
        while value >= 1023.5 {
            value /= 1024.0;
            unit += 1;
        }
        let decimals = usize::from(unit > 0 && value < 99.95);
        f.pad(&format!("{value:.decimals$} {}", UNITS[unit]))
    }
}

/// A change in size, with its sign: `+1.5 KiB`, `-512 B`, `0 B`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedBytes(pub i64);

impl fmt::Display for SignedBytes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = match self.0 {
            ..0 => "-",
            0 => "",
            1.. => "+",
        };
        f.pad(&format!("{sign}{}", Bytes(self.0.unsigned_abs())))
    }
}

/// A count with thousands separators: `1,234,567`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Count(pub u64);

impl fmt::Display for Count {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut digits = self.0.to_string();
        for at in (1..digits.len()).rev().skip(2).step_by(3) {
            digits.insert(at, ',');
        }
        f.pad(&digits)
    }
}

/// `1 block`, `2,000 blocks`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", Count(count), if count == 1 { "" } else { "s" })
}

/// A share from 0 to 100. It prints as `0%` or `100%` only when it is exactly that.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub struct Percent(pub f64);

impl Percent {
    /// The share that `part` has of `whole`, or 0 if that is 0.
    pub fn of(part: u64, whole: u64) -> Self {
        Self(if whole == 0 { 0.0 } else { part as f64 * 100.0 / whole as f64 })
    }
}

impl fmt::Display for Percent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            share if share > 0.0 && share < 1.0 => f.pad("<1%"),
            share if share > 99.0 && share < 100.0 => f.pad(">99%"),
            share => f.pad(&format!("{share:.0}%")),
        }
    }
}

/// Escapes whatever could steer a terminal, break a line, reorder text or make XML invalid. A backslash
/// stays as it is, so escaping twice changes nothing.
pub fn printable(text: &str) -> Cow<'_, str> {
    let is_unsafe = |c: char| {
        c.is_control()
            || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
            || matches!(c, '\u{2066}'..='\u{2069}' | '\u{fffe}' | '\u{ffff}')
    };
    if !text.contains(is_unsafe) {
        return text.into();
    }
    let mut safe = String::new();
    for c in text.chars() {
        // Writing to a string cannot fail.
        let _ = match c {
            _ if !is_unsafe(c) => safe.write_char(c),
            ..='\x7f' => write!(safe, "\\x{:02x}", u32::from(c)),
            _ => write!(safe, "{}", c.escape_unicode()),
        };
    }
    safe.into()
}

/// Cuts text to at most `characters`, the last of which is then `…`.
pub fn shorten(text: &str, characters: usize) -> Cow<'_, str> {
    match text.chars().nth(characters) {
        None => text.into(),
        Some(_) => text.chars().take(characters.saturating_sub(1)).chain(['…']).collect(),
    }
}

/// Breaks text into lines of at most `width` characters, at spaces. A size or a `command` stays on one line.
pub fn wrap(text: &str, width: usize) -> Vec<String> {
    let mut lines = Vec::new();
    for paragraph in text.split('\n') {
        let (mut line, mut is_quoted) = (String::new(), false);
        let is_break = |c: char| {
            is_quoted ^= c == '`';
            c == ' ' && !is_quoted
        };
        let mut words = paragraph.split(is_break).peekable();
        while let Some(word) = words.next() {
            let is_unit =
                |next: &&str| UNITS.contains(&next.trim_end_matches(|c: char| c.is_ascii_punctuation()));
            let word = &words.next_if(is_unit).map_or(word.into(), |unit| format!("{word} {unit}"));
            if !line.is_empty() && line.chars().count() + 1 + word.chars().count() > width {
                lines.push(std::mem::take(&mut line));
            }
            line += if line.is_empty() { "" } else { " " };
            line += word;
        }
        lines.push(line);
    }
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_change_unit_where_rounding_would_reach_the_next() {
        let sizes = [0, 1023, 1024, 1536, 102_380, (1 << 20) - 1, 513 << 20, u64::MAX];
        let expected = ["0 B", "1023 B", "1.0 KiB", "1.5 KiB", "100 KiB", "1.0 MiB", "513 MiB", "16.0 EiB"];
        assert_eq!(sizes.map(|size| Bytes(size).to_string()), expected);
        assert_eq!(
            format!("{:>8}|{}|{}", SignedBytes(-5), SignedBytes(0), SignedBytes(5)),
            "    -5 B|0 B|+5 B"
        );
    }

    #[test]
    fn lines_break_at_spaces_but_not_inside_commands_or_sizes() {
        assert_eq!(wrap("ab cd éf `g h i` j\nk", 8), ["ab cd éf", "`g h i`", "j", "k"]);
        assert_eq!(wrap("it is 2 MiB.", 8), ["it is", "2 MiB."]);
    }

    #[test]
    fn counts_are_grouped_in_threes() {
        let counts = [0, 999, 1000, 123_456, 1_234_567].map(|count| Count(count).to_string());
        assert_eq!(counts, ["0", "999", "1,000", "123,456", "1,234,567"]);
    }

    #[test]
    fn shares_never_round_to_none_or_all() {
        let shares = [0, 1, 500, 999, 1000].map(|part| Percent::of(part, 1000).to_string());
        assert_eq!(shares, ["0%", "<1%", "50%", ">99%", "100%"]);
    }

    #[test]
    fn control_characters_become_text() {
        assert_eq!(printable("é\x1b[2J\n\u{9b}\u{202e}<b>"), r"é\x1b[2J\x0a\u{9b}\u{202e}<b>");
        assert_eq!([shorten("ééé", 3), shorten("éééé", 3)], ["ééé", "éé…"]);
    }
}
