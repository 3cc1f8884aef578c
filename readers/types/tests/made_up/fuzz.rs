//! Damage anywhere in what the readers follow. `FUZZ_ROUNDS` asks for more rounds.

use dfwmalloc_analysis::{Analysis, total_holding};
use fastrand::Rng;

use crate::process::{Process, SLOTS};

fn sound_process() -> (Process, usize) {
    let mut process = Process::new();
    let (session, tuple) = (process.class("Session"), process.builtin("tuple", 24, 1 << 14));
    let table = process.virtual_table("N4shop4CartINSt7__cxx1112basic_stringIcSt11char_traitsIcESaIcEEEEE");
    process.memory.put(SLOTS, &[table]);
    let structures = process.memory.written.len();
    process.pool(|slot| (slot % 9 == 0).then_some(session));
    process.pool(|slot| (slot > 5).then_some(tuple));
    process.pool(|_| None);
    (process, structures)
}

fn damage(process: &mut Process, structures: usize, rng: &mut Rng) {
    let memory = &mut process.memory;
    // The slots are many, and would get nearly all of it.
    let mut place = || {
        let address = memory.written[rng.usize(..memory.written.len())];
        match rng.u8(..4) {
            0 => address,
            1 => address / 16384 * 16384 + rng.u64(..6) * 8,
            _ => memory.written[rng.usize(..structures)],
        }
    };
    let (address, other) = (place(), place());
    let word = match rng.u8(..10) {
        0 => return memory.swap_out(address),
        1 => rng.u64(..),
        2 => rng.u64(..600),
        3 => [0, 1 << 47, 1 << 63, u64::MAX][rng.usize(..4)].wrapping_sub(rng.u64(..4) * 8),
        4 => address,
        5 => other,
        6 => memory.get(other),
        7 => memory.get(address).wrapping_add_signed(rng.i64(-4..=4) << [3, 12, 14, 20][rng.usize(..4)]),
        _ => memory.get(address) ^ 1 << rng.u8(..64),
    };
    match rng.u8(..4) {
        _ if !memory.is_resident(address) => {}
        0 if address != other => memory.changes.push((other, address, word)),
        _ => memory.put(address, &[word]),
    }
}

#[test]
fn damage_gives_a_sound_dump_after_few_reads() {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(600, |text| text.parse().unwrap());
    let (sound, structures) = sound_process();
    let mut named = 0;
    for seed in 0..rounds {
        let (mut process, mut rng) = (sound.clone(), Rng::with_seed(seed));
        for _ in 0..1 << rng.u8(..5) {
            damage(&mut process, structures, &mut rng);
        }
        let (dump, _) = process.read(rng.u64(1..20));
        assert!(process.memory.reads < 2000, "seed {seed}: {} reads", process.memory.reads);
        let analysis = Analysis::new(&dump);
        let Some(types) = analysis.types() else { continue };
        let all = total_holding(types.ranked.iter().map(|it| &it.1).chain([&types.all_unnamed()]));
        assert!(all.live <= analysis.heap.live && all.pinned <= analysis.ledger.free_pinned, "seed {seed}");
        named += u64::from(types.ranked.len() == 3);
    }
    assert!((rounds / 20..rounds / 2).contains(&named), "{named} rounds were unharmed");
}
