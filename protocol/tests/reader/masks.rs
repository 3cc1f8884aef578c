//! Masks, against a list of truth values.

use dfwmalloc_protocol::dump::Mask;

#[test]
fn every_query_agrees_with_the_bits() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..300 {
        let (length, density) =
            ([0, 1, 63, 64, 65, 128, 200, 256][random.usize(..8)], random.u8(..=4).pow(3));
        let bits: Vec<bool> = (0..length).map(|_| random.u8(..64) < density).collect();
        let (mask, is_set) =
            (Mask::from_iter(bits.iter().copied()), |bit: &u64| bits.get(*bit as usize) == Some(&true));
        let set: Vec<u64> = (0..300).filter(is_set).collect();

        assert_eq!((0..300).filter(|bit| mask.get(*bit)).collect::<Vec<_>>(), set);
        assert_eq!(
            (mask.count(), mask.bit_length()),
            (set.len() as u64, set.last().map_or(0, |last| last + 1))
        );
        let runs = set.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[run.len() - 1] + 1);
        assert_eq!(mask.runs().take(300).collect::<Vec<_>>(), runs.collect::<Vec<_>>());
        for _ in 0..20 {
            let mut edge = || if random.bool() { random.u64(..5) * 64 } else { random.u64(..300) };
            let range = edge()..edge();
            let expected = (range.clone().filter(is_set).count() as u64, range.clone().find(is_set));
            assert_eq!(
                (mask.count_in(range.clone()), mask.first_set(range.clone())),
                expected,
                "{mask} {range:?}"
            );
            assert_eq!(
                mask.first_clear(range.clone()),
                range.clone().find(|bit| !is_set(bit)),
                "{mask} {range:?}"
            );
        }
    }
}

#[test]
fn a_mask_prints_as_one_number_whatever_its_leading_zeros() {
    assert_eq!(Mask::from_words(&[5, 0, 0]), Mask::from(5));
    assert_eq!(
        format!("{} {:?}", Mask::default(), Mask::from_words(&[1, 0xa, 0])),
        "0x0 0xa0000000000000001"
    );
}
