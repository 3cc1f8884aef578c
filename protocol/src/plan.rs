//! The text of a plan: which call sites get control blocks of their own. `docs/plans.md` describes it.
//!
//! ```text
//! dfwmalloc-plan 1
//! program server 5f2c81d0
//! pool
//! site 208 server+0x1894 server+0x18f0  # xmalloc < open_session
//! end
//! ```
//! The reader never allocates, because the allocator uses it.

use core::fmt;
use core::ops::RangeInclusive;
use core::str::SplitAsciiWhitespace;

/// The first word of a plan. Its version follows.
pub const SIGNATURE: &str = "dfwmalloc-plan";
/// The newest version.
pub const VERSION: u64 = 1;
/// The longest plan, in bytes.
pub const MAX_LENGTH: usize = 1 << 20;
/// The most `pool` lines.
pub const MAX_POOLS: usize = 32;
/// The most `site` lines.
pub const MAX_SITES: usize = 256;
/// The most frames of a site.
pub const MAX_FRAMES: usize = 64;
/// The most `program` and `library` lines.
const MAX_FILES: usize = 64;

/// An executable or library that frames lie in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct File<'a> {
    /// What frames call it: its file name, as far as that can be written.
    pub name: &'a str,
    /// In hexadecimal.
    pub build_id: &'a str,
    /// Whether it is the executable.
    pub is_program: bool,
}

impl File<'_> {
    /// Whether it has this build id.
    pub fn has_build_id(&self, bytes: &[u8]) -> bool {
        let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|digit| Some(u32::from(digit)));
        self.build_id.chars().map(|digit| digit.to_digit(16)).eq(digits)
    }
}

/// A call, within a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Frame<'a> {
    /// The name of the file.
    pub file: &'a str,
    /// One less than the return address, as in reports.
    pub offset: u64,
}

/// The allocations of some sizes whose call stacks begin with some frames.
#[derive(Clone, Debug)]
pub struct Site<'a> {
    /// The number of its pool, from 0.
    pub pool: usize,
    sizes: &'a str,
    frames: SplitAsciiWhitespace<'a>,
}

impl<'a> Site<'a> {
    /// Sizes in bytes. Each stands for its whole size class.
    pub fn sizes(&self) -> impl Iterator<Item = RangeInclusive<u64>> + use<'a> {
        self.sizes.split(',').filter_map(sizes)
    }

    /// Innermost first.
    pub fn frames(&self) -> impl Iterator<Item = Frame<'a>> + use<'a> {
        self.frames.clone().filter_map(frame)
    }
}

/// Why a text is no plan.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// From 1.
    pub line: usize,
    /// What is wrong there.
    pub problem: &'static str,
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "line {}: {}", self.line, self.problem)
    }
}

/// A plan whose text has been checked.
#[derive(Clone, Copy, Debug)]
pub struct Plan<'a>(&'a str);

impl<'a> Plan<'a> {
    /// Checks all of a text.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let text = str::from_utf8(bytes).map_err(|error| Error {
            line: bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count() + 1,
            problem: "this is not text",
        })?;
        let (plan, mut seen) = (Self(text.trim_start_matches('\u{feff}')), Seen::default());
        let mut last = 1;
        for (line, key, words) in plan.lines() {
            seen.check(plan, key, words).map_err(|problem| Error { line, problem })?;
            last = line;
        }
        let problem =
            if seen.has_begun { "the plan stops here, with no `end` line" } else { "the file is empty" };
        if seen.has_ended { Ok(plan) } else { Err(Error { line: last, problem }) }
    }

    /// The number, first word and other words of each line that has any.
    fn lines(self) -> impl Iterator<Item = (usize, &'a str, SplitAsciiWhitespace<'a>)> {
        (1..).zip(self.0.lines()).filter_map(|(number, line)| {
            let mut words = line.split('#').next()?.split_ascii_whitespace();
            Some((number, words.next()?, words))
        })
    }

    /// The files, in the order of their lines.
    pub fn files(self) -> impl Iterator<Item = File<'a>> {
        self.lines().filter(|(_, key, _)| matches!(*key, "program" | "library")).filter_map(
            |(_, key, mut words)| {
                Some(File { name: words.next()?, build_id: words.next()?, is_program: key == "program" })
            },
        )
    }

    /// The sites, in the order of their lines.
    pub fn sites(self) -> impl Iterator<Item = Site<'a>> {
        let mut pools = 0usize;
        self.lines().filter_map(move |(_, key, mut frames)| {
            pools += usize::from(key == "pool");
            let sizes = frames.next().filter(|_| key == "site")?;
            Some(Site { pool: pools.checked_sub(1)?, sizes, frames })
        })
    }
}

/// What the lines so far have held.
#[derive(Default)]
struct Seen {
    has_begun: bool,
    has_ended: bool,
    files: usize,
    pools: usize,
    sites: usize,
}

fn require(holds: bool, problem: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(problem) }
}

impl Seen {
    fn check(
        &mut self,
        plan: Plan<'_>,
        key: &str,
        mut words: SplitAsciiWhitespace<'_>,
    ) -> Result<(), &'static str> {
        require(!self.has_ended, "the plan goes on after `end`")?;
        match key {
            _ if !self.has_begun => {
                let version =
                    words.next().and_then(|word| word.parse::<u64>().ok()).filter(|_| key == SIGNATURE);
                let version = version.filter(|&it| it > 0).ok_or("a plan starts with `dfwmalloc-plan 1`")?;
                require(version <= VERSION, "this plan is of a later version, and needs a newer library")?;
                self.has_begun = true;
            }
            "program" | "library" => {
                let (name, build_id) = words.next().zip(words.next()).ok_or("give a name and a build id")?;
                let is_hexadecimal = build_id.bytes().all(|digit| digit.is_ascii_hexdigit());
                require(
                    is_hexadecimal && build_id.len() % 2 == 0,
                    "a build id is pairs of hexadecimal digits",
                )?;
                require(plan.files().take(self.files).all(|file| file.name != name), "this name is taken")?;
                self.files += 1;
                require(self.files <= MAX_FILES, "a plan has at most 64 files")?;
            }
            "pool" => {
                self.pools += 1;
                require(self.pools <= MAX_POOLS, "a plan has at most 32 pools")?;
            }
            "site" => return self.check_site(plan, words),
            "end" => self.has_ended = true,
            _ => return Err("a line starts with `program`, `library`, `pool`, `site` or `end`"),
        }
        require(words.next().is_none(), "there are too many words: a comment starts with `#`")
    }

    fn check_site(
        &mut self,
        plan: Plan<'_>,
        mut words: SplitAsciiWhitespace<'_>,
    ) -> Result<(), &'static str> {
        require(self.pools > 0, "a `pool` line must come before the first site")?;
        self.sites += 1;
        require(self.sites <= MAX_SITES, "a plan has at most 256 sites")?;
        let has_sizes = words.next().is_some_and(|list| list.split(',').all(|part| sizes(part).is_some()));
        require(has_sizes, "a site starts with its sizes, such as 208 or 48,100-300")?;
        require((1..=MAX_FRAMES).contains(&words.clone().count()), "a site has from 1 to 64 frames")?;
        words.try_for_each(|word| {
            let frame = frame(word).ok_or("a frame reads NAME+0xOFFSET")?;
            let is_declared = plan.files().take(self.files).any(|file| file.name == frame.file);
            require(is_declared, "a frame's file needs a `program` or `library` line above it")
        })
    }
}

fn sizes(text: &str) -> Option<RangeInclusive<u64>> {
    let (least, most) = text.split_once('-').unwrap_or((text, text));
    Some(least.parse().ok()?..=most.parse().ok()?).filter(|range| !range.is_empty())
}

fn frame(word: &str) -> Option<Frame<'_>> {
    let (file, offset) = word.rsplit_once('+')?;
    Some(Frame { file, offset: u64::from_str_radix(offset.strip_prefix("0x")?, 16).ok()? })
}

#[cfg(test)]
mod tests {
    extern crate std;
    use std::vec::Vec;

    use super::*;

    const TEXT: &str = "dfwmalloc-plan 1\r\n# A note\nprogram server 5F2c\nlibrary libstdc++.so.6 00\n\npool\n\
        site 208 server+0x10 # why\npool\n  site 48,100-300 libstdc++.so.6+0xa server+0x20\nend\n";

    #[test]
    fn a_plan_gives_its_files_and_sites() {
        let plan = Plan::parse(TEXT.as_bytes()).unwrap();
        let (files, sites) = (Vec::from_iter(plan.files()), Vec::from_iter(plan.sites()));
        assert_eq!(Vec::from_iter(files.iter().map(|file| file.is_program)), [true, false]);
        assert!(files[0].has_build_id(&[0x5f, 0x2c]) && !files[0].has_build_id(&[0x5f]));
        assert_eq!((sites.len(), sites[1].pool), (2, 1));
        assert_eq!(Vec::from_iter(sites[1].sizes()), [48..=48, 100..=300]);
        let frames = [Frame { file: "libstdc++.so.6", offset: 10 }, Frame { file: "server", offset: 32 }];
        assert_eq!(Vec::from_iter(sites[1].frames()), frames);
    }

    #[test]
    fn a_plan_that_is_cut_anywhere_is_refused() {
        (0..TEXT.len() - 1).for_each(|end| assert!(Plan::parse(&TEXT.as_bytes()[..end]).is_err(), "{end}"));
    }

    #[test]
    fn an_error_names_its_line() {
        for (good, bad, line, word) in [
            ("plan 1", "plan 2", 1, "later version"),
            ("5F2c", "5F2", 3, "build id"),
            ("libstdc++.so.6 00", "server 00", 4, "taken"),
            ("\npool\nsite 208", "\n\nsite 208", 7, "`pool`"),
            ("208", "300-200", 7, "sizes"),
            ("server+0x10", "client+0x10", 7, "above it"),
            ("server+0x10", "", 7, "from 1 to 64"),
            ("0x20", "20", 9, "OFFSET"),
            ("end", "end\npool", 11, "after `end`"),
        ] {
            let error = Plan::parse(TEXT.replace(good, bad).as_bytes()).unwrap_err();
            assert!(error.line == line && error.problem.contains(word), "{bad}: {error}");
        }
    }
}
