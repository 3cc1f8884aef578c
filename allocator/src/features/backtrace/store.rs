//! Each distinct call stack, kept once, in a hash table that only grows.

use core::num::NonZeroU32;
use core::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use core::sync::atomic::{AtomicU32, AtomicUsize};

use super::{MAX_FRAMES, storage};

const BUCKET_BITS: u32 = 15;
/// Beyond this, a call stack that has not been seen before is not stored.
const MAX_BYTES: usize = 64 << 20;

static BYTES: AtomicUsize = AtomicUsize::new(0);

/// The newest call stack of each bucket, or zero.
pub static BUCKETS: [AtomicU32; 1 << BUCKET_BITS] = [const { AtomicU32::new(0) }; 1 << BUCKET_BITS];

/// Names a stored call stack: its position in `storage`. Equal call stacks have equal ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[repr(transparent)]
pub struct CallStackId(NonZeroU32);

/// The frames follow it. Neither changes once the call stack is in a bucket.
#[repr(C)]
pub struct Header {
    older: u32,
    hash: u16,
    pub length: u16,
}

impl CallStackId {
    /// The call stack of the caller, up to `DEPTH` frames. `None` if there is no room to store it.
    #[inline]
    pub fn of_caller<const DEPTH: usize>() -> Option<Self> {
        let mut frames = [0; DEPTH];
        let length = super::capture(&mut frames);
        Self::of(&frames[..length])
    }

    /// Finds or stores a call stack, cut to [`MAX_FRAMES`].
    pub fn of(frames: &[usize]) -> Option<Self> {
        let frames = &frames[..frames.len().min(MAX_FRAMES)];
        let mix =
            |hash: usize, &frame: &usize| (hash.rotate_left(5) ^ frame).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let hash = frames.iter().fold(0, mix);
        let (bucket, hash) = (&BUCKETS[hash >> (64 - BUCKET_BITS)], (hash >> 32) as u16);
        let (mut newest, mut reserved) = (bucket.load(Acquire), None);
        loop {
            let stored = |position| NonZeroU32::new(position).map(Self);
            let mut chain = core::iter::successors(stored(newest), |id| stored(id.header().older));
            if let Some(found) = chain.find(|id| id.header().hash == hash && id.frames() == frames) {
                return Some(found);
            }
            reserved = reserved.or_else(|| reserve(size_of::<Header>() + size_of_val(frames)));
            let header = storage::address(reserved?) as *mut Header;
            // SAFETY: the room was reserved for this, and no other thread knows of it yet.
            unsafe {
                header.write(Header { older: newest, hash, length: frames.len() as u16 });
                header.add(1).cast::<usize>().copy_from_nonoverlapping(frames.as_ptr(), frames.len());
            }
            // Release pairs with the acquire of whoever reads the bucket.
            match bucket.compare_exchange(newest, reserved?, AcqRel, Acquire) {
                Ok(_) => return stored(reserved?),
                Err(newer) => newest = newer,
            }
        }
    }

    /// A number that is never zero.
    pub fn get(self) -> u32 {
        self.0.get()
    }

    /// The return addresses, innermost first.
    pub fn frames(self) -> &'static [usize] {
        let first = storage::address(self.get()) + size_of::<Header>();
        // SAFETY: that many frames follow the header.
        unsafe { core::slice::from_raw_parts(first as *const usize, self.header().length.into()) }
    }

    fn header(self) -> &'static Header {
        // SAFETY: an id is the position of a header that no longer changes.
        unsafe { &*(storage::address(self.get()) as *const Header) }
    }
}

fn reserve(size: usize) -> Option<u32> {
    (BYTES.fetch_add(size, Relaxed) < MAX_BYTES).then(|| storage::reserve(size))?
}
