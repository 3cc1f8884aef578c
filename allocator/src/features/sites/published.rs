//! The state of sampling, and where a walker finds the records.

use core::sync::atomic::AtomicPtr;

use super::choice::Choice;
use super::records::BUCKETS;
use crate::base::field::Field;
use crate::features::backtrace::{modules, storage};

/// Changes with this structure, the choice of pages, or the form of records, stacks, modules or storage.
pub const VERSION: u64 = 1;

/// Every field is a word.
#[repr(C, align(64))]
pub struct Sampling {
    pub version: u64,
    /// One page in this many is sampled; zero while sampling is off.
    pub rate: Field<u64>,
    pub offset: Field<u64>,
    pub limit: Field<u64>,
    pub depth: Field<usize>,
    pub buckets: AtomicPtr<()>,
    pub chunks: AtomicPtr<()>,
    pub newest_module: AtomicPtr<()>,
    /// When the last stack was taken, on the monotonic clock. It stands for the present in a core file.
    pub latest: Field<u64>,
    /// The static tables, for the dump's overhead.
    pub tables: [Table; 3],
}

#[repr(C)]
pub struct Table {
    pub start: AtomicPtr<()>,
    pub size: usize,
}

pub static SAMPLING: Sampling = Sampling {
    version: VERSION,
    rate: Field::zero(),
    offset: Field::zero(),
    limit: Field::zero(),
    depth: Field::zero(),
    buckets: address(&BUCKETS),
    chunks: address(&storage::CHUNKS),
    newest_module: address(&modules::NEWEST),
    latest: Field::zero(),
    tables: [
        table(&BUCKETS),
        table(&crate::features::backtrace::store::BUCKETS),
        table(&crate::features::backtrace::rules::CACHE),
    ],
};

const fn address<T>(target: &'static T) -> AtomicPtr<()> {
    AtomicPtr::new(core::ptr::from_ref(target).cast_mut().cast())
}

const fn table<T>(target: &'static T) -> Table {
    Table { start: address(target), size: size_of::<T>() }
}

impl Sampling {
    #[inline(always)]
    pub fn choice(&self) -> Choice {
        Choice { offset: self.offset.get(), limit: self.limit.get() }
    }
}
