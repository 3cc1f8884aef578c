//! The state of sampling, and where a walker finds the records.

use core::mem::offset_of;
use core::sync::atomic::AtomicPtr;

use dfwmalloc_walker::sampling::choice::Choice;
use dfwmalloc_walker::sampling::{self as form, VERSION};

use super::records::{BUCKETS, Record, Sheet};
use crate::base::field::Field;
use crate::features::backtrace::modules::{self, Module};
use crate::features::backtrace::store::Header;
use crate::features::backtrace::{MAX_FRAMES, storage};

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
    /// When the last call stack was taken, on the monotonic clock. It stands for the present in a core file.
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

macro_rules! assert_published {
    ($($structure:ident { $($field:ident),+ })+) => {$($(
        assert!(offset_of!($structure, $field) == offset_of!(form::$structure, $field));
    )+)+};
}

// The walker reads our structures by the published form.
const _: () = {
    assert_published! {
        Sampling { version, rate, offset, buckets, chunks, newest_module, latest, tables }
        Table { start, size }
        Sheet { key, older }
        Record { call_stack, requested, stamp }
        Header { length }
        Module { older, start, end, bias, path_length, build_id_length, build_id, path }
    }
    assert!(
        size_of::<Sheet>() == size_of::<form::Sheet>() && size_of::<Record>() == size_of::<form::Record>()
    );
    assert!(
        size_of::<Header>() == size_of::<form::Header>() && size_of::<Module>() == size_of::<form::Module>()
    );
    assert!(storage::CHUNK_SIZE == form::CHUNK_SIZE && storage::CHUNK_COUNT == form::CHUNK_COUNT);
    assert!(MAX_FRAMES <= form::MAX_FRAMES && modules::MAX_MODULES <= form::MAX_MODULES);
};
