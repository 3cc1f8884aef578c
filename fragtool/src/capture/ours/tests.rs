//! The walker on a real heap whose metadata is damaged as it is read.

use std::alloc::{GlobalAlloc, Layout};
use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use dfwmalloc::DfwMalloc;
use dfwmalloc_protocol::dump::Packing;

use super::*;
use crate::capture::live::Live;
use crate::process::Process;

/// This process's memory, with one word replaced.
struct Damaged<'p> {
    memory: Live<'p>,
    damage: (u64, fn(u64, u64) -> u64, u64),
    /// The addresses of the words read so far that were not zero.
    seen: BTreeSet<u64>,
}

impl Source for Damaged<'_> {
    fn read(&mut self, address: u64, bytes: &mut [u8]) -> bool {
        if !self.memory.read(address, bytes) {
            return false;
        }
        let (target, change, random) = self.damage;
        for (address, piece) in (address..).step_by(8).zip(bytes.chunks_mut(8)) {
            let mut word = [0; 8];
            word[..piece.len()].copy_from_slice(piece);
            self.seen.extend((word != [0; 8]).then_some(address));
            if address == target {
                piece.copy_from_slice(&change(u64::from_le_bytes(word), random).to_le_bytes()[..piece.len()]);
            }
        }
        true
    }

    fn resident(&mut self, pages: Range<u64>, mark: &mut dyn FnMut(Range<u64>)) {
        self.memory.resident(pages, mark);
    }
}

/// Where the published description lies in this process.
fn own_description(process: &Process, memory: &mut Live) -> Range<u64> {
    let mappings = process.mappings().unwrap();
    let program = std::env::current_exe().unwrap();
    let data = mappings.iter().find(|it| it.is_private_data && program.as_os_str() == &*it.path).unwrap();
    let mut bytes = vec![0; (data.addresses.end - data.addresses.start) as usize];
    assert!(memory.read(data.addresses.start, &mut bytes));
    let offset = bytes.windows(MAGIC.len()).position(|window| window == MAGIC).unwrap();
    let start = data.addresses.start + offset as u64;
    start..start + size_of::<Description>() as u64
}

#[test]
fn damage_to_any_word_gives_a_sound_dump_or_an_error() {
    for (index, size) in [48, 2000, 100_000, 300_000, 40 << 20].into_iter().cycle().take(20).enumerate() {
        let layout = Layout::from_size_align(size, 8).unwrap();
        // SAFETY: the size is not zero, and a block is freed with its own layout or not at all.
        unsafe {
            Some(DfwMalloc.alloc(layout))
                .filter(|_| index % 3 == 0)
                .map(|block| DfwMalloc.dealloc(block, layout))
        };
    }
    let process = Process::open(std::process::id()).unwrap();
    let mut memory = Live::open(&process, Instant::now() + Duration::from_secs(600)).unwrap();
    let description = own_description(&process, &mut memory);
    let mut source = Damaged { memory, damage: (0, |word, _| word, 0), seen: BTreeSet::new() };
    let attempt = |source: &mut Damaged| {
        let found = locate(source, std::slice::from_ref(&description))?.context("not found")?;
        Ok::<_, anyhow::Error>(walk(&found, source)?.parse()?)
    };
    let sound = attempt(&mut source).unwrap();
    assert!(sound.rows().iter().filter(|row| row.packing == Packing::Regular && row.used == 1).count() >= 7);

    // The tables of size classes are long and uniform.
    let tables = description.start + 600..description.end;
    let mut targets = std::mem::take(&mut source.seen);
    targets.retain(|address| !tables.contains(address));
    let changes: [fn(u64, u64) -> u64; 4] =
        [|_, _| 0, |_, _| u64::MAX, |word, random| word ^ 1 << (random >> 58), |_, random| random];
    let (mut random, mut errors, mut with_skips) = (1u64, 0, 0);
    for target in targets.into_iter().flat_map(|target| [target; 2]) {
        random = random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        source.damage = (target, changes[(random >> 40) as usize % 4], random);
        match attempt(&mut source) {
            Ok(dump) => with_skips += usize::from(dump.metadata().skipped > 0),
            Err(_) => errors += 1,
        }
    }
    assert!(errors > 10 && with_skips > 10, "{errors} errors, {with_skips} dumps with skipped blocks");
}
