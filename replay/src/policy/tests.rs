use std::collections::BTreeMap;

use super::mappings::Mappings;
use super::*;

/// Allocates the sizes, frees the blocks at the given indices, and returns where the requests then go.
fn starts(policy: Policy, sizes: &[u64], freed: &[usize], requests: &[u64]) -> Vec<u64> {
    let mut heap = policy.placement(4096);
    let blocks: Vec<_> = sizes.iter().map(|&size| heap.allocate(size).unwrap()).collect();
    freed.iter().for_each(|&index| heap.free(blocks[index]));
    requests.iter().map(|&size| heap.allocate(size).unwrap().start).collect()
}

#[test]
fn the_three_fits_choose_different_gaps() {
    // Blocks of 224, 32, 128 and 32 bytes leave gaps at 0 and 256, and the tail at 416.
    let start = |policy| starts(policy, &[200, 1, 100, 1], &[0, 2], &[100])[0];
    assert_eq!([Policy::FirstFit, Policy::BestFit, Policy::NextFit].map(start), [0, 256, 416]);
}

#[test]
fn power_of_two_rounds_with_its_header_and_maps_large_blocks() {
    assert_eq!(starts(Policy::PowerOfTwo, &[], &[], &[24, 25, 121, 1]), [0, 32, 96, 352]);
    let mut heap = Policy::PowerOfTwo.placement(0);
    let block = heap.allocate(600 << 10).unwrap();
    assert_eq!(heap.heap_size(), 604 << 10);
    heap.free(block);
    assert_eq!(heap.heap_size(), 0);
}

#[test]
fn tiny_holds_1365_single_bytes() {
    let mut heap = Policy::Tiny.placement(4096);
    assert_eq!(heap.allocate(4095), None);
    assert_eq!(std::iter::from_fn(|| heap.allocate(1)).count(), 1365);
}

#[test]
fn dlmalloc_prefers_its_victim_to_a_closer_fit() {
    // Gaps of 1008 bytes at 0 and 112 at 1040. The first request makes the large one the victim.
    let placed = starts(Policy::Dlmalloc, &[1000, 1, 100, 1], &[0, 2], &[200, 40, 100]);
    assert_eq!(placed, [0, 208, 1040]);
}

#[test]
fn eheap_keeps_small_chunks_together_and_merges_only_when_full() {
    assert_eq!(starts(Policy::Eheap, &[], &[], &[16, 500, 16]), [0, 1024, 24]);
    assert_eq!(starts(Policy::Eheap, &[992, 992, 192], &[0, 1], &[1792, 1792]), [2200, 0]);
}

#[test]
fn blocks_never_overlap_and_no_space_is_lost() {
    for &policy in &Policy::value_variants()[1..] {
        let mut random = fastrand::Rng::with_seed(7);
        let mut heap = policy.placement(1 << 24);
        let mut live = BTreeMap::<u64, Extent>::new();
        for _ in 0..20_000 {
            let limit = 1 << random.u32(2..13);
            let size = random.u64(..limit);
            let chosen =
                live.range(random.u64(..=heap.heap_size().min(1 << 17))..).next().map(|(&start, _)| start);
            let old = chosen.filter(|_| random.u8(..4) > 0).and_then(|start| live.remove(&start));
            let block = match old {
                Some(old) if random.u8(..4) > 0 => {
                    heap.free(old);
                    continue;
                }
                Some(old) => heap.resize(old, size).inspect(|new| assert!(new.size >= size)).unwrap_or(old),
                None => heap.allocate(size).inspect(|new| assert!(new.size > size)).unwrap(),
            };
            assert!(!Mappings::holds(block) && block.end() <= heap.heap_size());
            assert!(live.range(..block.end()).next_back().is_none_or(|(_, low)| low.end() <= block.start));
            live.insert(block.start, block);
        }
        live.into_values().for_each(|block| heap.free(block));
        let size = heap.heap_size();
        let blocks = std::iter::from_fn(|| heap.allocate(8000).filter(|_| heap.heap_size() == size));
        assert!(blocks.count() as u64 + 2 >= size / 8192);
    }
}
