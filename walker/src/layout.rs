//! The description that a library publishes of its metadata, so that a tool from another build can walk it.
//!
//! It lies in the library's writable data, which every core file has, and is found by its [`MAGIC`].
//! Within a version, fields are only ever added at the end; a reader gets zero for those that are missing.

use core::mem::offset_of;

/// The first bytes of a description.
pub const MAGIC: [u8; 16] = *b"DFWMalloc layout";
/// Changes when a walker of the version before would misread the heap.
pub const LAYOUT_VERSION: u32 = 1;

pub const MAX_ARENAS: u64 = 1 << 12;
pub const MAX_BLOCK_HEAPS: usize = 6;
pub const MAX_CLASSES: usize = 256;
pub const MAX_BLOCK_BITS: u32 = 20;
/// The most bytes in a record that is read whole: a descriptor, or an entry of the huge table.
pub const MAX_RECORD_SIZE: usize = 128;

/// A description: integers only. `A` is an address, which is a pointer where it is published.
#[repr(C)]
pub struct Description<A = u64> {
    pub magic: [u8; 16],
    pub version: u32,
    /// Bytes in the description.
    pub size: u32,
    /// Tells the description from a copy of its magic.
    pub own_address: A,
    pub roots: Roots<A>,
    pub layout: Layout,
}

const _: () = assert!(
    offset_of!(Description, layout) == 64 && offset_of!(Layout, blocks.slots) == 1492,
    "tools of other builds read these fields: add new ones at the end, or raise LAYOUT_VERSION"
);

/// Where the walk starts.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Roots<A = u64> {
    /// An array with the address of each arena, or zero.
    pub arenas: A,
    /// A word with the address of the newest thread cache.
    pub newest_cache: A,
    /// The head of the table of huge allocations.
    pub huge: A,
    /// The state of site sampling, which has a version of its own.
    pub sites: A,
}

/// Where an integer lies within a structure.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Place {
    pub offset: u32,
    pub width: u32,
}

/// An array within a structure.
#[derive(Clone, Copy)]
#[repr(C)]
pub struct Array {
    pub offset: u32,
    pub stride: u32,
    pub length: u32,
}

/// The geometry of a build, and where its structures keep what the walker needs.
#[repr(C)]
pub struct Layout {
    /// Version and variant, padded with zeros.
    pub library: [u8; 64],
    pub arena_count: u32,
    pub arena_shift: u32,
    pub heap_shift: u32,
    pub arena_size: u32,
    pub region: RegionLayout,
    pub regular: RegularLayout,
    pub huge: HugeLayout,
    pub cache: CacheLayout,
    pub blocks: BlocksLayout,
}

/// A heap's mapping: data from `start` up, and its table from `start` down.
#[repr(C)]
pub struct RegionLayout {
    pub start: Place,
    pub size: Place,
    pub table_size: Place,
}

/// Sets of states have the bit `1 << state` for each member.
#[repr(C)]
pub struct BlocksLayout {
    /// In an arena: the region of each heap, and the word with its bytes that have descriptors.
    pub regions: Array,
    pub covered: Array,
    /// In an arena: the part of the class map that each heap has mapped, which counts as overhead.
    pub class_map_starts: Array,
    pub class_map_sizes: Array,
    pub block_bits: [u32; MAX_BLOCK_HEAPS],
    pub descriptor_size: u32,
    pub class: Place,
    pub state: Place,
    pub high_water: Place,
    pub states_in_use: u32,
    pub states_unused: u32,
    pub states_unmapped: u32,
    pub is_crypto: u32,
    pub slot_sizes: [u32; MAX_CLASSES],
    /// Slots in a block, by heap and class. Its bitmask comes first in it, with the spare bits set.
    pub slots: [[u32; MAX_CLASSES]; MAX_BLOCK_HEAPS],
}

#[repr(C)]
pub struct RegularLayout {
    pub heap: u32,
    /// In an arena: the region's offset, and the number of pages that the extents cover.
    pub region: u32,
    pub end: Place,
    /// The table is made of groups, each with the tags of some pages.
    pub group_size: u32,
    pub tags: Array,
    /// In a tag: `pages << kind_bits | kind`, or zero where no extent starts.
    pub extent: Place,
    pub kind_bits: u32,
    pub kinds_used: u32,
    pub kinds_free: u32,
    pub kinds_unmapped: u32,
}

#[repr(C)]
pub struct HugeLayout {
    pub heap: u32,
    /// In the head.
    pub table: Place,
    pub count: Place,
    pub entries: Array,
    /// In an entry.
    pub address: Place,
    pub size: Place,
    pub arena: Place,
    pub state: Place,
    pub states_used: u32,
    pub states_free: u32,
    pub states_vacant: u32,
}

#[repr(C)]
pub struct CacheLayout {
    /// In an entry: the bits of the slot's address, and the tag of a slot that the program never had.
    pub address_mask: u64,
    pub never_used: u64,
    pub size: u32,
    pub older: Place,
    pub thread_id: Place,
    pub home: Place,
    /// For each supply, words with the address of its first entry, and of the place after its last.
    pub bases: Array,
    pub tops: Array,
    pub outbox: Array,
    pub parcels: Array,
    /// In an outbox or a parcel.
    pub parcel_length: Place,
    pub parcel_entries: Array,
}

/// Why a description is of no use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unusable {
    /// It has this other version.
    Version(u32),
    /// Its figures cannot be true.
    Damaged,
}

impl Description {
    /// Reads the bytes found at `address`, which may run on beyond its end. `None` if no description is there.
    pub fn parse(bytes: &[u8], address: u64) -> Option<Result<Self, Unusable>> {
        let size = Place { offset: offset_of!(Self, size) as u32, width: 4 }.of(bytes) as usize;
        let mut whole = [0; size_of::<Self>()];
        let length = size.max(offset_of!(Self, roots)).min(whole.len()).min(bytes.len());
        whole[..length].copy_from_slice(&bytes[..length]);
        // SAFETY: a description holds nothing but integers, so any bytes make one.
        let found: Self = unsafe { core::mem::transmute(whole) };
        (found.magic == MAGIC && found.own_address == address).then(|| match found.version {
            LAYOUT_VERSION if found.layout.is_plausible() => Ok(found),
            LAYOUT_VERSION => Err(Unusable::Damaged),
            other => Err(Unusable::Version(other)),
        })
    }

    /// Whether any thread has allocated from this heap. A process may hold several copies of the library.
    pub fn is_in_use(&self, source: &mut dyn super::Source) -> bool {
        let mut newest = [0; 8];
        source.read(self.roots.newest_cache, &mut newest) && newest != [0; 8]
    }
}

impl Layout {
    /// Whatever passes can be walked with no overflow, division by zero or endless loop.
    pub const fn is_plausible(&self) -> bool {
        let Self { blocks, regular, huge, cache, .. } = self;
        let mut heap = 0;
        while heap < MAX_BLOCK_HEAPS
            && 6 <= blocks.block_bits[heap]
            && blocks.block_bits[heap] <= MAX_BLOCK_BITS
        {
            heap += 1;
        }
        self.arena_count as u64 <= MAX_ARENAS
            && self.heap_shift < self.arena_shift
            && self.arena_shift <= 44
            && 0 < blocks.regions.length
            && blocks.regions.length as usize <= heap
            && 0 < blocks.descriptor_size
            && blocks.descriptor_size as usize <= MAX_RECORD_SIZE
            && 0 < regular.tags.length
            && regular.group_size <= 1 << 20
            && regular.kind_bits <= 5
            && huge.entries.stride as usize <= MAX_RECORD_SIZE
            && cache.tops.stride == 8
            && cache.bases.stride == 8
            && cache.tops.length as usize <= MAX_CLASSES
            && cache.outbox.length <= 64
            && cache.parcels.length <= 64
            && cache.parcel_entries.size() <= cache.size as u64
            && cache.parcel_entries.stride == 8
    }
}

impl Place {
    pub const WORD: Self = Self { offset: 0, width: 8 };

    /// The value in a copy of the structure; zero if it lies outside.
    #[inline]
    pub fn of(self, record: &[u8]) -> u64 {
        match (self.width, record.get(self.offset as usize..).unwrap_or_default()) {
            (8, &[a, b, c, d, e, f, g, h, ..]) => u64::from_ne_bytes([a, b, c, d, e, f, g, h]),
            (4, &[a, b, c, d, ..]) => u32::from_ne_bytes([a, b, c, d]).into(),
            (2, &[a, b, ..]) => u16::from_ne_bytes([a, b]).into(),
            (1, &[a, ..]) => a.into(),
            _ => 0,
        }
    }
}

impl Array {
    /// The address of an element, in the structure at `base`.
    pub fn at(self, base: u64, index: u64) -> u64 {
        base.wrapping_add(self.offset.into()).wrapping_add(index.wrapping_mul(self.stride.into()))
    }

    pub const fn size(self) -> u64 {
        self.stride as u64 * self.length as u64
    }
}

/// Whether a set of states or kinds has this member.
pub fn is_among(value: u64, set: u32) -> bool {
    value < 32 && set >> value & 1 != 0
}
