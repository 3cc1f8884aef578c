//! The table of huge allocations. Each entry is on one list: a bucket of those in use, the kept ones, or the vacant
//! ones. An entry on no list belongs to the thread that took it off, which can then make system calls without the lock.

use core::ops::Range;

use crate::base::field::{Field, Link};
use crate::os::{self, PAGE_SIZE};
use crate::store::allowance::Usage;
use crate::store::density::Density;

/// Linux allows about as many mappings by default.
pub const MAX_MAPPINGS: usize = 65536;
const BUCKET_BITS: u32 = 12;

/// States of a [`Mapping`].
pub const VACANT: u8 = 0;
pub const USED: u8 = 1;
/// Freed since the last pass.
pub const KEPT: u8 = 2;
/// Freed before the last pass.
pub const AGED: u8 = 3;
/// Being given back by the current pass.
pub const DUE: u8 = 4;

#[repr(C)]
pub struct Mapping {
    pub address: Field<usize>,
    pub size: Field<usize>,
    next: List,
    /// The arena of the thread that allocated it.
    pub arena: Field<u32>,
    pub state: Field<u8>,
    pub(super) on_huge_pages: Field<bool>,
}

impl Mapping {
    pub fn range(&self) -> Range<usize> {
        self.address.get()..self.address.get() + self.size.get()
    }

    /// The walker skips an entry of no size, so it never pairs a new address with an old size.
    pub(super) fn place(&self, range: Range<usize>) {
        self.size.set(0);
        self.address.set(range.start);
        self.size.set(range.len());
    }
}

#[repr(transparent)]
pub(super) struct List(Link<Mapping>);

impl List {
    pub fn iter(&self) -> impl Iterator<Item = &'static Mapping> + use<> {
        core::iter::successors(self.0.get(), |mapping| mapping.next.0.get())
    }

    pub fn push(&self, mapping: &'static Mapping) {
        mapping.next.0.set(self.0.get());
        self.0.set(Some(mapping));
    }

    pub fn remove(&self, mapping: &Mapping) {
        let mut links = [self].into_iter().chain(self.iter().map(|other| &other.next));
        let link = links.find(|link| link.0.get().is_some_and(|next| core::ptr::eq(next, mapping)));
        debug_assert!(link.is_some(), "the entry is on this list");
        link.inspect(|link| link.0.set(mapping.next.0.get()));
    }
}

/// The entries come first, as the published layout says.
#[repr(C)]
pub struct Storage {
    entries: [Mapping; MAX_MAPPINGS],
    buckets: [List; 1 << BUCKET_BITS],
}

/// All zeros is valid.
#[repr(C)]
pub struct Table {
    /// Mapped on first use, and never unmapped.
    pub storage: Link<Storage>,
    /// Entries from here on have never been used.
    pub count: Field<usize>,
    /// How many are in buckets.
    pub(super) used_count: Field<usize>,
    pub(super) usage: Usage,
    pub(super) density: Density,
    /// Freed mappings that wait for another allocation.
    pub(super) kept: List,
    vacant: List,
}

impl Table {
    pub const fn empty() -> Self {
        Self {
            storage: Link::none(),
            count: Field::zero(),
            used_count: Field::zero(),
            usage: Usage::none(),
            density: Density::unknown(),
            kept: List(Link::none()),
            vacant: List(Link::none()),
        }
    }

    /// Every entry that is not vacant.
    pub fn mappings(&self) -> impl Iterator<Item = &'static Mapping> + use<> {
        let count = self.count.get();
        let entries = self.storage.get().map_or(&[][..], |storage| &storage.entries[..count]);
        entries.iter().filter(|mapping| mapping.state.get() != VACANT)
    }

    fn bucket(&self, address: usize) -> Option<&'static List> {
        let hash = (address / PAGE_SIZE).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (usize::BITS - BUCKET_BITS);
        Some(&self.storage.get()?.buckets[hash])
    }

    /// The allocation that starts at `address`.
    pub fn used_at(&self, address: usize) -> Option<&'static Mapping> {
        self.bucket(address)?.iter().find(|mapping| mapping.address.get() == address)
    }

    pub(super) fn add_used(&self, mapping: &'static Mapping) {
        self.bucket(mapping.address.get()).inspect(|bucket| bucket.push(mapping));
        self.used_count.add(1);
        mapping.state.set(USED);
    }

    pub(super) fn remove_used(&self, mapping: &Mapping) {
        self.bucket(mapping.address.get()).inspect(|bucket| bucket.remove(mapping));
        self.used_count.subtract(1);
    }

    pub(super) fn take_vacant(&self) -> Option<&'static Mapping> {
        if self.storage.get().is_none() {
            let storage = os::map_metadata(size_of::<Storage>())?;
            // SAFETY: zeroed memory of the right size that is never unmapped; zeros are vacant entries and empty lists.
            self.storage.set(Some(unsafe { &*(storage as *const Storage) }));
        }
        self.vacant.iter().next().inspect(|mapping| self.vacant.remove(mapping)).or_else(|| {
            let entry = self.storage.get()?.entries.get(self.count.get())?;
            self.count.add(1);
            Some(entry)
        })
    }

    pub(super) fn vacate(&self, mapping: &'static Mapping) {
        mapping.state.set(VACANT);
        mapping.size.set(0);
        self.vacant.push(mapping);
    }
}
