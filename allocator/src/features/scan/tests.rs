//! Flips single bits of a private arena's metadata, and then uses the arena.

use core::ops::Range;
use core::sync::atomic::{AtomicU8, Ordering::Relaxed};
use std::vec::Vec;

use super::{Step, blocks};
use crate::base::address::arena_of;
use crate::features::private::Handle;
use crate::front::heap::{self, NoForeign};
use crate::os::PAGE_SIZE;
use crate::store::arena::{Arena, Heaps, registry};
use crate::store::blocks::block::{Block, Slots};
use crate::store::blocks::descriptor::State;
use crate::store::regular::table::{Kind, Tag};

/// An arena with full, partly used and unused blocks, and with gaps between regular allocations.
struct Scene {
    handle: Handle,
    arena: &'static Arena,
    live: Vec<Range<usize>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Outcome {
    Unnoticed,
    Repaired,
    Retired,
}

/// Sizes, how many of each, and which of those are freed again.
type Plan = [(usize, usize, fn(usize) -> bool)];
const SLOTS: &Plan = &[(240, 12, |at| at % 4 == 1 && at > 3), (4096, 4, |at| at == 1), (320, 6, |_| true)];
const EXTENTS: &Plan = &[(17 * PAGE_SIZE, 7, |at| at % 2 == 1)];

impl Scene {
    fn new(plan: &Plan) -> Self {
        let handle = Handle::new().unwrap();
        let arena = registry::arena(arena_of(handle.address())).unwrap();
        let mut scene = Self { handle, arena, live: Vec::new() };
        let doomed: Vec<bool> =
            plan.iter().flat_map(|&(_, count, is_freed)| (0..count).map(is_freed)).collect();
        scene.allocate(plan);
        let mut doomed = doomed.into_iter();
        scene.live.retain(|range| {
            let is_doomed = doomed.next().unwrap();
            if is_doomed {
                free(range);
            }
            !is_doomed
        });
        scene
    }

    /// Asserts that each new allocation is zeroed and its own, and marks both of its ends.
    fn allocate(&mut self, plan: &Plan) {
        for size in plan.iter().flat_map(|&(size, count, _)| core::iter::repeat_n(size, count)) {
            let start = heap::allocate_in(Some(self.arena), size, 16, true) as usize;
            assert!(self.live.iter().all(|other| other.end <= start || start + size <= other.start));
            assert!(!self.heaps().blocks.is_retired(start));
            for end in [start, start + size - 1] {
                assert_eq!(byte(end).swap(1, Relaxed), 0);
            }
            self.live.push(start..start + size);
        }
    }

    fn heaps(&self) -> &'static Heaps {
        // SAFETY: an arena is never unmapped, and other tests' threads change no slot or extent of this one.
        unsafe { &*core::ptr::from_ref(&*self.arena.lock_untouched()) }
    }

    fn block(&self, wanted: impl Fn(State) -> bool) -> Block {
        blocks::all(&self.heaps().blocks).find(|block| wanted(block.descriptor.state())).unwrap()
    }

    fn slots_of(&self, allocation: usize) -> Slots {
        self.heaps().blocks.slots_at(self.live[allocation].start).unwrap()
    }

    fn tag(&self, kind: Kind, skip: usize) -> &'static Tag {
        let tags =
            self.heaps().regular.extents().map(|extent| self.heaps().regular.table().tag(extent.start));
        tags.filter(|tag| tag.is(kind)).nth(skip).unwrap()
    }

    /// The lock is held from the flip to the end of the scan, so that other tests' threads keep out.
    fn flip_and_scan(&self, address: usize, bit: usize) -> Outcome {
        let heaps = self.arena.lock_untouched();
        byte(address + bit / 8).fetch_xor(1 << (bit % 8), Relaxed);
        let mended: Vec<_> = Step::all_of(self.arena).filter_map(|step| step.mend(&heaps)).collect();
        match &mended[..] {
            [] => Outcome::Unnoticed,
            [(_, retired)] if retired.count == 0 => Outcome::Repaired,
            [(_, retired)] if retired.count == 1 => Outcome::Retired,
            _ => panic!("one flip was taken for several faults"),
        }
    }

    fn go_on(mut self, plan: &Plan) {
        self.allocate(plan);
        assert_eq!(super::audit_arena(self.arena), 0);
        for range in &self.live {
            assert_eq!([range.start, range.end - 1].map(|end| byte(end).load(Relaxed)), [1, 1]);
            free(range);
        }
        assert_eq!(self.heaps().blocks.usage.used.get() + self.heaps().regular.usage.used.get(), 0);
        // A retired block would stay in the arena, and change the next scene.
        if !blocks::all(&self.heaps().blocks).any(|block| block.descriptor.state() == State::Retired) {
            // SAFETY: the scene ends here.
            unsafe { self.handle.destroy() };
        }
    }
}

fn byte(address: usize) -> &'static AtomicU8 {
    // SAFETY: the tests pass addresses in their own arena's metadata and allocations.
    unsafe { AtomicU8::from_ptr(address as *mut u8) }
}

fn free(range: &Range<usize>) {
    // SAFETY: each range is an allocation that the scene then forgets.
    unsafe { heap::free::<NoForeign>(range.start as *mut u8) }
}

fn address_of<T>(field: &T) -> usize {
    core::ptr::from_ref(field) as usize
}

/// Flips each of some bits of a field in a new scene, and asserts the outcome.
#[track_caller]
fn flip(plan: &Plan, bits: impl IntoIterator<Item = usize>, allowed: &[Outcome], field: fn(&Scene) -> usize) {
    for bit in bits {
        let scene = Scene::new(plan);
        let outcome = scene.flip_and_scan(field(&scene), bit);
        assert!(allowed.contains(&outcome), "bit {bit}: {outcome:?}");
        scene.go_on(plan);
    }
}

const REPAIRED: &[Outcome] = &[Outcome::Repaired];
/// For fields of which some bits are stale, or only a hint.
const SURVIVED: &[Outcome] = &[Outcome::Repaired, Outcome::Unnoticed];

fn is_listed(state: State) -> bool {
    state.in_use() && state != State::Full
}

#[test]
fn a_flipped_slot_bit_retires_its_block() {
    flip(SLOTS, 0..4, &[Outcome::Retired], |scene| scene.slots_of(4).block.address);
    flip(SLOTS, 0..3, &[Outcome::Retired], |scene| scene.slots_of(10).block.address);
}

#[test]
fn the_rest_of_a_header_is_repaired() {
    flip(SLOTS, 4..64, REPAIRED, |scene| scene.slots_of(4).block.address);
    flip(SLOTS, 0..64, REPAIRED, |scene| address_of(&scene.slots_of(0).summary[0]));
}

#[test]
fn counts_classes_and_states_are_repaired() {
    flip(SLOTS, 0..32, REPAIRED, |scene| address_of(&scene.block(is_listed).descriptor.taken));
    flip(SLOTS, 0..8, REPAIRED, |scene| address_of(&scene.block(is_listed).descriptor.class));
    flip(SLOTS, 0..8, REPAIRED, |scene| address_of(&scene.slots_of(10).block.descriptor.class));
    flip(SLOTS, 0..8, REPAIRED, |scene| address_of(&scene.block(is_listed).descriptor.state));
    flip(SLOTS, 0..8, REPAIRED, |scene| {
        address_of(&scene.block(|state| state == State::Full).descriptor.state)
    });
    flip(SLOTS, 0..8, REPAIRED, |scene| {
        address_of(&scene.block(|state| state == State::Unused).descriptor.state)
    });
}

#[test]
fn the_class_map_is_repaired() {
    fn map_of(scene: &Scene, block: Block) -> usize {
        address_of(&scene.heaps().blocks.heaps[block.id.heap()].class_map.bytes(block.range())[0])
    }
    flip(SLOTS, 0..8, REPAIRED, |scene| map_of(scene, scene.slots_of(0).block));
    flip(SLOTS, 0..16, REPAIRED, |scene| map_of(scene, scene.slots_of(10).block));
    flip(SLOTS, 0..8, REPAIRED, |scene| map_of(scene, scene.block(|state| state == State::Unused)));
}

#[test]
fn lists_and_totals_are_repaired() {
    flip(SLOTS, 0..32, REPAIRED, |scene| address_of(&scene.block(is_listed).descriptor.next));
    flip(SLOTS, 0..32, REPAIRED, |scene| address_of(&scene.block(is_listed).descriptor.previous));
    flip(SLOTS, 0..32, REPAIRED, |scene| address_of(&scene.heaps().blocks.heaps[0].unused[0]));
    flip(SLOTS, 0..32, REPAIRED, |scene| address_of(&scene.heaps().blocks.queue.first));
    flip(SLOTS, (0..64).step_by(3), REPAIRED, |scene| address_of(&scene.heaps().blocks.usage.used));
    flip(SLOTS, 0..8, REPAIRED, |scene| address_of(&scene.slots_of(10).block.descriptor.touched));
}

#[test]
fn no_bit_of_a_descriptor_does_harm() {
    flip(SLOTS, 0..288, SURVIVED, |scene| address_of(scene.slots_of(10).block.descriptor));
    flip(SLOTS, 0..288, SURVIVED, |scene| address_of(scene.block(|state| state == State::Unused).descriptor));
}

#[test]
fn the_regular_heap_is_repaired() {
    flip(EXTENTS, 0..64, REPAIRED, |scene| address_of(scene.tag(Kind::Used, 1)));
    flip(EXTENTS, 0..128, REPAIRED, |scene| address_of(scene.tag(Kind::Gap, 1)));
    flip(EXTENTS, (0..32).step_by(3), REPAIRED, |scene| address_of(scene.heaps().regular.table().tag(5)));
    flip(EXTENTS, (0..64).step_by(3), REPAIRED, |scene| address_of(scene.heaps().regular.table().dirty(0)));
    flip(EXTENTS, (0..64).step_by(3), REPAIRED, |scene| address_of(&scene.heaps().regular.gaps.occupied));
}
