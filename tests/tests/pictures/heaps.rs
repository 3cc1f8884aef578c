//! Generated dumps, and the command that draws them.

use std::fmt::Write;
use std::path::PathBuf;
use std::process::Command;

use dfwmalloc_tests::{MIB, program, stdout_of};
use tempfile::TempDir;

/// The first block of 256-byte slots in `survivors(64, _)`. Its first slot starts 256 bytes in.
pub const SPARSE_BLOCK: u64 = (1 << 40) + (5 << 37) + 32 * MIB;
pub const HOSTILE: &str =
    "</title></text></script><script>window.hacked=1</script><img src=x onerror=hacked=1>&amp;]]><!-- \"'";

/// A dump under construction.
#[derive(Clone, Default)]
pub struct Heap {
    pub comments: String,
    rows: Vec<String>,
    /// The bytes taken so far, by arena and heap.
    ends: std::collections::HashMap<(u64, u64), u64>,
}

fn hexadecimal(bits: impl Iterator<Item = bool>) -> String {
    let bits: Vec<bool> = bits.collect();
    let digit = |four: &[bool]| four.iter().rev().fold(0, |digit, &bit| digit * 2 + u32::from(bit));
    "0x0".chars().chain(bits.chunks(4).rev().filter_map(|four| char::from_digit(digit(four), 16))).collect()
}

impl Heap {
    pub fn comment(&mut self, line: &str) -> &mut Self {
        writeln!(self.comments, "# {line}").unwrap();
        self
    }

    /// Adds a row at the end of a heap. `rest` is the columns from `n` on.
    pub fn row(&mut self, arena: u64, heap: u64, size: u64, rest: &str) -> &mut Self {
        let end = self.ends.entry((arena, heap)).or_default();
        self.rows.push(format!("{arena},{heap},{:#x},{size},{rest}", (arena << 40) + (heap << 37) + *end));
        *end += size;
        self
    }

    /// Adds `count` resident control blocks with a header of at least 64 bytes, in which every slot was used once.
    pub fn blocks(
        &mut self,
        arena: u64,
        heap: u64,
        slot_size: u64,
        count: u64,
        is_used: impl Fn(u64) -> bool,
    ) -> &mut Self {
        let size = 1024 << (2 * heap);
        let total = (size - 64) / slot_size;
        let (used, management) =
            ((0..total).filter(|&slot| is_used(slot)).count() as u64, size - total * slot_size);
        let masks =
            [hexadecimal((0..total).map(is_used)), hexadecimal((0..size.div_ceil(4096)).map(|_| true))];
        let rest = format!("{slot_size},{used},{},{total},{management},M,{}", total - used, masks.join(","));
        (0..count).fold(self, |all, _| all.row(arena, heap, size, &rest))
    }

    /// Adds a regular allocation or a free gap, whose first pages are resident.
    pub fn regular(&mut self, arena: u64, pages: u64, is_used: bool, resident_pages: u64) -> &mut Self {
        let (size, used, resident) =
            (pages * 4096, u64::from(is_used), hexadecimal((0..resident_pages).map(|_| true)));
        self.row(arena, 6, size, &format!("{size},{used},{},1,0,R,{used:#x},{resident}", 1 - used))
    }

    pub fn text(&self) -> String {
        let header = "arena,heap,cb,size,n,used,freed,total,mgmnt,packing,usedmask,residentmask";
        let rows: String = self.rows.iter().flat_map(|row| [row, "\n"]).collect();
        format!("# dfwmalloc-dump 1\n{}{header}\n{rows}# end: {}\n", self.comments, self.rows.len())
    }
}

/// One row of each kind.
pub fn small() -> Heap {
    let mut heap = Heap::default();
    heap.comment("pid: 4242").comment("command: server --port 80").comment("time: 2026-01-01T00:00:00Z");
    heap.comment("rss_anon: 262144").comment("thread: 1 4242 main");
    heap.row(1, 0, 1024, "16,5,3,60,64,S,0xb5,0x1").row(1, 0, 1024, "0,0,0,0,1024,U,0x0,0x1");
    heap.row(1, 1, 4096, "128,3,28,31,128,C,0x10020004,0x1");
    heap.row(2, 2, 16384, "1024,2,13,15,1024,S,0x4001,0xb");
    heap.row(2, 2, 16384, "0,0,0,0,16384,U,0x0,0x0").row(2, 2, 16384, "0,0,0,0,16384,U,0x0,0x0");
    heap.regular(2, 20, true, 16).regular(2, 20, false, 4).regular(2, 1000, false, 0);
    heap
}

/// Dense 64-byte slots beside 256-byte slots of which one in `spacing` survives.
pub fn survivors(mebibytes: u64, spacing: u64) -> Heap {
    let mut heap = Heap::default();
    heap.blocks(1, 5, 64, mebibytes / 2, |_| true)
        .blocks(1, 5, 256, mebibytes / 2, |slot| slot % spacing == 0);
    heap
}

/// Survivors, one of which was sampled.
pub fn with_site() -> Heap {
    let mut heap = survivors(64, 5);
    heap.comment("site: 9 0x10 0x20").comment("frame: 0x10 remember (/src/cache.c:7)");
    heap.comment("frame: 0x20 main (main.c:3)");
    heap.comment(&format!("sample: {:#x} 9 250 1500", SPARSE_BLOCK + 256));
    heap
}

/// One large arena and many with a few small blocks.
pub fn threads(count: u64) -> Heap {
    let mut heap = survivors(8, 5);
    for arena in 2..2 + count {
        heap.comment(&format!("thread: {arena} {} worker-{arena}", 5000 + arena));
        heap.blocks(arena, 0, 48, 4, |slot| slot % 3 == 0).blocks(arena, 1, 112, 1, |slot| slot < arena % 30);
    }
    heap
}

/// The small heap, with `text` wherever a dump has text.
pub fn with_text(text: &str) -> Heap {
    let mut heap = small();
    heap.comments = format!("# command: {text}\n# time: {text}\n# thread: 1 7 {text}\n");
    heap.comment("sampling: 1").comment("site: 1 0x10").comment(&format!("frame: 0x10 {text}"));
    heap.comment("sample: 0x10000000040 1 10 5");
    heap
}

/// Dumps in which ever fewer slots survive.
pub fn series() -> Vec<Heap> {
    let dump = |(seconds, spacing)| {
        let mut heap = survivors(8, spacing);
        heap.comment("pid: 7").comment(&format!("time: 2026-01-01T00:00:{seconds:02}Z"));
        heap
    };
    [(0, 1), (10, 2), (40, 8)].map(dump).into()
}

/// Dump files, and what the program makes of them.
pub struct Files {
    pub folder: TempDir,
    pub paths: Vec<PathBuf>,
}

impl Files {
    pub fn of(heaps: &[Heap]) -> Self {
        Self::of_texts(heaps.iter().map(Heap::text))
    }

    pub fn of_texts(texts: impl IntoIterator<Item = String>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let write = |(index, text)| {
            let path = folder.path().join(format!("{index}.txt"));
            std::fs::write(&path, text).unwrap();
            path
        };
        Self { paths: texts.into_iter().enumerate().map(write).collect(), folder }
    }

    pub fn command(&self, options: &[&str]) -> Command {
        let mut command = program("dfwmalloc-svg");
        command.args(options).args(&self.paths);
        command
    }

    #[track_caller]
    pub fn draw(&self, options: &[&str]) -> String {
        stdout_of(&mut self.command(options))
    }
}
