//! The reader on a copy of a real process, damaged at random. `FUZZ_ROUNDS=100000` makes it a long run.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use dfwmalloc_analysis::Analysis;
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_tests::{MIB, parse, proc_file};
use dfwmalloc_walker::{Area, PAGE, Pieces, Source};
use fastrand::Rng;

use crate::support::*;

/// Far more than a sound heap of this size needs.
const MOST_READS: u64 = 500_000;

struct Copy {
    areas: Vec<Area<String>>,
    pieces: Vec<(u64, Vec<u8>)>,
}

/// A view of the copy, with pages in swap and reads that go wrong.
struct Flawed<'a> {
    pieces: Pieces<'a, Vec<u8>>,
    in_swap: Range<u64>,
    /// One read in so many fails or has a wrong word, as in a process that runs.
    one_in: Option<u32>,
    random: Rng,
    reads: u64,
    pages_from_swap: u64,
}

impl Copy {
    fn new() -> Self {
        let steps = [
            "thin 1 1200 200 4",
            "block-brk",
            "thin 1 6000 100 3",
            "thin 24 24 300 9",
            "aligned 4096 139264",
        ];
        let target =
            on_glibc(&[&steps[..], &["thread thin 1 1200 300 3", "thread thin 40 40 2000 50"]].concat());
        let memory = File::open(format!("/proc/{}/mem", target.pid())).unwrap();
        let area = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            let [start, end] =
                [0, 1].map(|at| u64::from_str_radix(words[0].split('-').nth(at).unwrap(), 16).unwrap());
            let (is_private_data, is_executable) = (words[1] == "rw-p", words[1].contains('x'));
            Area { addresses: start..end, is_private_data, is_executable, path: words[5..].join(" ") }
        };
        let maps = proc_file(target.pid(), "maps");
        let (areas, mut pieces) = (Vec::from_iter(maps.lines().map(area)), Vec::new());
        for Range { start, end } in
            areas.iter().filter(|it| it.is_private_data).map(|it| it.addresses.clone())
        {
            // The program's table and the thread stacks are large, and are joined to their neighbours.
            let first = start.max(end.saturating_sub(4 * MIB));
            for range in [start..first.min(start + 4 * MIB), first..end] {
                let mut bytes = vec![0; (range.end - range.start) as usize];
                memory.read_exact_at(&mut bytes, range.start).unwrap();
                match pieces.last_mut() {
                    Some((at, last)) if *at + Vec::len(last) as u64 == range.start => last.extend(bytes),
                    _ => pieces.push((range.start, bytes)),
                }
            }
        }
        Self { areas, pieces }
    }

    fn source(&self, seed: u64) -> Flawed<'_> {
        let (pieces, random) = (Pieces(&self.pieces), Rng::with_seed(seed));
        Flawed { pieces, in_swap: 0..0, one_in: None, random, reads: 0, pages_from_swap: 0 }
    }

    /// Reads, writes, parses and analyses. Only the first step may refuse.
    fn dump(&self, source: &mut Flawed) -> Option<Dump> {
        let heap = dfwmalloc_glibc::read(source, &self.areas, &mut |_, _| {}).ok()?;
        assert!(heap.used_blocks().is_sorted());
        let mut draft = Draft::default();
        draft.append(|writer| {
            heap.write_notes(writer);
            writer.header();
            heap.write_rows(source, writer);
        });
        let dump = parse(str::from_utf8(&draft.finish()).unwrap());
        let analysis = Analysis::new(&dump);
        assert!(analysis.remedies().iter().all(|remedy| remedy.bytes <= analysis.ledger.total()));
        Some(dump)
    }

    /// The places of the words that are neither zero nor filling, in libc's data and in the heap.
    fn metadata(&self, dump: &Dump) -> [Vec<(usize, usize)>; 2] {
        let libc = self.areas.iter().find(|it| it.is_private_data && it.path.contains("/libc")).unwrap();
        let words = self.pieces.iter().enumerate().flat_map(|(index, (start, bytes))| {
            let words = (0..).step_by(8).zip(bytes.as_chunks::<8>().0);
            words
                .filter(|(_, word)| **word != [0; 8] && word[7] == 0)
                .map(move |(at, _)| (*start + at as u64, (index, at)))
        });
        let words: Vec<_> = words.collect();
        let within =
            |test: &dyn Fn(u64) -> bool| words.iter().filter(|it| test(it.0)).map(|it| it.1).collect();
        [within(&|at| libc.addresses.contains(&at)), within(&|at| dump.row_at(at).is_some())]
    }

    fn word(&mut self, (index, at): (usize, usize)) -> &mut [u8; 8] {
        self.pieces[index].1[at..].first_chunk_mut().unwrap()
    }
}

fn damaged(word: u64, other: u64, random: &mut Rng) -> u64 {
    let distance = random.u64(1..300) * 16;
    let choices = [
        0,
        u64::MAX - random.u64(..32),
        word ^ 1 << random.u32(..64),
        word ^ 1 << random.u32(..16),
        word.wrapping_add(distance),
        word.wrapping_sub(distance),
        random.u64(..) >> random.u32(..64),
        // A pointer or a size that is right somewhere else makes circles and overlaps.
        other,
    ];
    random.choice(choices).unwrap()
}

impl Source for Flawed<'_> {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        self.reads += 1;
        assert!(self.reads < MOST_READS);
        let pages = address / PAGE..(address + bytes.len() as u64).div_ceil(PAGE);
        self.pages_from_swap += pages.filter(|page| self.in_swap.contains(page)).count() as u64;
        let is_read = self.pieces.read(address, bytes);
        if self.one_in.is_none_or(|one_in| self.random.u32(..one_in) > 0) {
            return is_read;
        }
        if let Some(word) = self.random.choice(bytes.as_chunks_mut::<8>().0) {
            *word = damaged(u64::from_le_bytes(*word), address, &mut self.random).to_le_bytes();
        }
        is_read && self.random.bool()
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        for part in
            [pages.start..pages.end.min(self.in_swap.start), pages.start.max(self.in_swap.end)..pages.end]
        {
            self.pieces.resident(part, mark);
        }
    }

    fn swapped(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.pieces.resident(pages.start.max(self.in_swap.start)..pages.end.min(self.in_swap.end), mark);
    }
}

#[test]
fn any_damage_gives_a_sound_dump_or_a_refusal() {
    let mut copy = Copy::new();
    let sound = copy.dump(&mut copy.source(0)).unwrap();
    assert_eq!(sound.metadata().glibc.as_ref().unwrap().unread, Default::default());
    let places = copy.metadata(&sound);
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(200, |rounds| rounds.parse().unwrap());
    let mut with_caveats = 0;
    for seed in 0..rounds {
        let mut random = Rng::with_seed(seed);
        let pick = |random: &mut Rng| {
            let region = random.choice(&places).unwrap();
            *random.choice(region).unwrap()
        };
        let mut undo = Vec::new();
        for _ in 0..1 << random.u32(..8) {
            let (place, other) = (pick(&mut random), u64::from_le_bytes(*copy.word(pick(&mut random))));
            let word = copy.word(place);
            undo.push((place, *word));
            *word = damaged(u64::from_le_bytes(*word), other, &mut random).to_le_bytes();
        }
        let mut source = Flawed { one_in: (seed % 3 == 0).then(|| random.u32(2..50)), ..copy.source(seed) };
        if seed % 5 == 0 {
            let (index, at) = pick(&mut random);
            let page = (copy.pieces[index].0 + at as u64) / PAGE;
            source.in_swap = page..page + random.u64(1..20);
        }
        let dump = copy.dump(&mut source);
        with_caveats += u64::from(
            dump.is_some_and(|it| it.metadata().glibc.as_ref().unwrap().unread != Default::default()),
        );
        undo.into_iter().rev().for_each(|(place, word)| *copy.word(place) = word);
    }
    assert!(with_caveats > rounds / 5, "{with_caveats} of {rounds}");
}

#[test]
fn pages_in_swap_stay_there_unless_the_dump_says_otherwise() {
    let copy = Copy::new();
    let sound = copy.dump(&mut copy.source(0)).unwrap();
    let first = sound.rows().iter().find(|row| row.arena == 1).unwrap().address / PAGE;
    // The arena itself lies on its heap's first page.
    for (pages, brought_back) in [(first + 5..first + 15, 0), (first..first + 15, PAGE)] {
        let mut source = Flawed { in_swap: pages.clone(), ..copy.source(0) };
        let dump = copy.dump(&mut source).unwrap();
        let unread = dump.metadata().glibc.as_ref().unwrap().unread;
        assert_eq!((unread.in_swap, unread.swapped_in), ((pages.end - pages.start) * PAGE, brought_back));
        assert_eq!(source.pages_from_swap > 0, brought_back > 0);
        let caveats = Analysis::new(&dump).caveats().concat();
        assert!(caveats.contains("is in swap") && !caveats.contains("damaged"), "{caveats}");
        assert_eq!(caveats.contains("back from swap"), brought_back > 0);
    }
}
