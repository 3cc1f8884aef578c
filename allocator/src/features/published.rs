//! This build's description. It lets the walker, which knows none of our types, read the heap from anywhere.

use core::mem::offset_of;
use core::sync::atomic::AtomicPtr;

use dfwmalloc_walker::layout::*;

use crate::base::address::{
    ARENA_COUNT, ARENA_SHIFT, BLOCK_HEAPS, HEAP_SHIFT, HUGE_HEAP, REGULAR_HEAP, block_bits,
};
use crate::base::config::CRYPTO;
use crate::base::size_class::{CLASS_COUNT, SHAPES, SLOT_SIZES};
use crate::os::region::Region;
use crate::store::arena::registry::ARENAS;
use crate::store::arena::{Arena, Heaps};
use crate::store::blocks::descriptor::{Descriptor, State, Window};
use crate::store::blocks::heap::HeapState;
use crate::store::entry::{ADDRESS_MASK, NEVER_USED};
use crate::store::huge::HUGE;
use crate::store::huge::table::{self as huge, Mapping, Table};
use crate::store::parcel::Parcel;
use crate::store::regular::table::{Group, KIND_BITS, Kind, Tag};
use crate::thread::ThreadCache;
use crate::thread::threads;

/// The atomics put it among the writable data.
pub static DESCRIPTION: Description<AtomicPtr<()>> = Description {
    magic: MAGIC,
    version: LAYOUT_VERSION,
    size: size_of::<Description>() as u32,
    own_address: address(&raw const DESCRIPTION),
    roots: Roots {
        arenas: address(&raw const ARENAS),
        newest_cache: address(&raw const threads::NEWEST),
        huge: address(&raw const HUGE),
        #[cfg(feature = "fragtool")]
        sites: address(&raw const crate::features::sites::published::SAMPLING),
        #[cfg(not(feature = "fragtool"))]
        sites: AtomicPtr::new(core::ptr::null_mut()),
    },
    layout: LAYOUT,
};

const _: () = assert!(LAYOUT.is_plausible(), "the walker's limits are too small for this build");

/// Readers outside the process need the description whole, whatever the optimiser can see of its uses.
pub fn start() {
    core::hint::black_box(&DESCRIPTION);
}

#[cfg(feature = "fragtool")]
pub fn roots() -> Roots {
    let Roots { arenas, newest_cache, huge, sites } = &DESCRIPTION.roots;
    let number = |pointer: &AtomicPtr<()>| pointer.load(core::sync::atomic::Ordering::Relaxed) as u64;
    Roots {
        arenas: number(arenas),
        newest_cache: number(newest_cache),
        huge: number(huge),
        sites: number(sites),
    }
}

const fn address<T>(target: *const T) -> AtomicPtr<()> {
    AtomicPtr::new(target.cast_mut().cast())
}

macro_rules! place {
    ($structure:ty, $($field:ident).+) => {{
        const fn width<F>(_: fn(&$structure) -> &F) -> u32 {
            assert!(matches!(size_of::<F>(), 1 | 2 | 4 | 8));
            size_of::<F>() as u32
        }
        Place { offset: offset_of!($structure, $($field).+) as u32, width: width(|whole| &whole.$($field).+) }
    }};
}

macro_rules! array {
    ($structure:ty, $($field:ident).+) => {{
        const fn shape<E, const N: usize>(offset: usize, _: fn(&$structure) -> &[E; N]) -> Array {
            Array { offset: offset as u32, stride: size_of::<E>() as u32, length: N as u32 }
        }
        shape(offset_of!($structure, $($field).+), |whole| &whole.$($field).+)
    }};
}

macro_rules! set {
    ($($member:expr),+) => { $(1 << $member as u32)|+ };
}

/// The same field of each element of an array in the [`Heaps`], from the start of their arena.
const fn column(array: Array, field: usize) -> Array {
    Array { offset: array.offset + (Arena::HEAPS_OFFSET + field) as u32, ..array }
}

const LAYOUT: Layout = Layout {
    library: library(),
    arena_count: ARENA_COUNT as u32,
    arena_shift: ARENA_SHIFT as u32,
    heap_shift: HEAP_SHIFT as u32,
    arena_size: size_of::<Arena>() as u32,
    region: RegionLayout {
        start: place!(Region, start),
        size: place!(Region, size),
        table_size: place!(Region, table_size),
    },
    regular: RegularLayout {
        heap: REGULAR_HEAP as u32,
        region: (Arena::HEAPS_OFFSET + offset_of!(Heaps, regular.region)) as u32,
        end: Place { offset: (Arena::HEAPS_OFFSET + offset_of!(Heaps, regular.end)) as u32, width: 8 },
        group_size: size_of::<Group>() as u32,
        tags: array!(Group, tags),
        extent: place!(Tag, extent),
        kind_bits: KIND_BITS,
        kinds_used: set!(Kind::Used),
        kinds_free: set!(Kind::Gap),
        kinds_unmapped: set!(Kind::Hole, Kind::Foreign),
    },
    huge: HugeLayout {
        heap: HUGE_HEAP as u32,
        table: place!(Table, storage),
        count: place!(Table, count),
        entries: Array { offset: 0, stride: size_of::<Mapping>() as u32, length: huge::MAX_MAPPINGS as u32 },
        address: place!(Mapping, address),
        size: place!(Mapping, size),
        arena: place!(Mapping, arena),
        state: place!(Mapping, state),
        states_used: set!(huge::USED),
        states_free: set!(huge::KEPT, huge::AGED, huge::DUE),
        states_vacant: set!(huge::VACANT),
    },
    cache: CacheLayout {
        address_mask: ADDRESS_MASK as u64,
        never_used: NEVER_USED as u64,
        size: size_of::<ThreadCache>() as u32,
        older: place!(ThreadCache, older),
        thread_id: place!(ThreadCache, thread_id),
        home: place!(ThreadCache, home),
        bases: array!(ThreadCache, cache.bases),
        tops: array!(ThreadCache, cache.tops),
        outbox: Array { offset: 0, stride: 0, length: 0 },
        parcels: array!(ThreadCache, parcels),
        parcel_length: place!(Parcel, length),
        parcel_entries: array!(Parcel, entries),
    },
    blocks: blocks(),
};

const fn blocks() -> BlocksLayout {
    let mut layout = BlocksLayout {
        regions: column(array!(Heaps, blocks.heaps), offset_of!(HeapState, region)),
        covered: column(array!(Heaps, blocks.windows), offset_of!(Window, size)),
        class_map_starts: column(array!(Heaps, blocks.heaps), offset_of!(HeapState, class_map.start)),
        class_map_sizes: column(array!(Heaps, blocks.heaps), offset_of!(HeapState, class_map.size)),
        block_bits: [0; MAX_BLOCK_HEAPS],
        descriptor_size: size_of::<Descriptor>() as u32,
        class: place!(Descriptor, class),
        state: place!(Descriptor, state),
        high_water: place!(Descriptor, high_water),
        states_in_use: set!(State::Dense, State::Half, State::Sparse, State::Full),
        states_unused: set!(State::Unused),
        states_unmapped: set!(State::Unmapped, State::Foreign),
        is_crypto: CRYPTO as u32,
        slot_sizes: [0; MAX_CLASSES],
        slots: [[0; MAX_CLASSES]; MAX_BLOCK_HEAPS],
    };
    let mut at = 0;
    while at < BLOCK_HEAPS * CLASS_COUNT {
        let (heap, class) = (at / CLASS_COUNT, at % CLASS_COUNT);
        layout.block_bits[heap] = block_bits(heap) as u32;
        layout.slot_sizes[class] = SLOT_SIZES[class];
        layout.slots[heap][class] = SHAPES[heap][class].slots;
        at += 1;
    }
    layout
}

const fn library() -> [u8; 64] {
    macro_rules! named {
        ($variant:literal) => {
            concat!(env!("CARGO_PKG_VERSION"), " ", $variant)
        };
    }
    let name = match () {
        _ if cfg!(feature = "debug") => named!("debug"),
        _ if cfg!(feature = "crypto") => named!("crypto"),
        _ if cfg!(feature = "compact") => named!("compact"),
        _ if cfg!(feature = "enterprise") => named!("enterprise"),
        _ if cfg!(feature = "fragtool") => named!("fragtool"),
        _ => named!("default"),
    };
    let mut padded = [0; 64];
    padded.split_at_mut(name.len()).0.copy_from_slice(name.as_bytes());
    padded
}
