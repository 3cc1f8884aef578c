//! The two words in front of each block.

/// Bytes in a header. Chunks start at multiples of this.
pub const SIZE: u64 = 16;
pub const SMALLEST_CHUNK: u64 = 32;

const PREVIOUS_IS_USED: u64 = 1;
const IS_MAPPED: u64 = 2;
const IN_THREAD_ARENA: u64 = 4;
/// The three flags, and a bit that no size has.
const LOW_BITS: u64 = 15;

#[derive(Clone, Copy)]
pub struct Header {
    /// The size of the chunk before, if that is free. In a mapped chunk, the distance from the mapping's start.
    pub previous_size: u64,
    size_and_flags: u64,
}

impl Header {
    #[inline]
    pub fn parse(bytes: &[u8]) -> Self {
        Self { previous_size: word_at(bytes, 0), size_and_flags: word_at(bytes, 8) }
    }

    #[inline]
    pub fn size(self) -> u64 {
        self.size_and_flags & !LOW_BITS
    }

    #[inline]
    pub fn follows_free_chunk(self) -> bool {
        self.size_and_flags & PREVIOUS_IS_USED == 0
    }

    pub fn is_mapped(self) -> bool {
        self.size_and_flags & LOW_BITS == IS_MAPPED
    }

    /// Every used chunk of a thread arena says so. Free ones need not.
    pub fn names_thread_arena(self) -> bool {
        self.size_and_flags & IN_THREAD_ARENA != 0
    }

    /// Whether the flags are possible in this kind of arena.
    #[inline]
    pub fn suits(self, is_main: bool) -> bool {
        let allowed = if is_main { PREVIOUS_IS_USED } else { PREVIOUS_IS_USED | IN_THREAD_ARENA };
        self.size_and_flags & LOW_BITS & !allowed == 0
    }
}

/// A word of a copied structure; zero if it lies outside.
#[inline]
pub fn word_at(bytes: &[u8], offset: usize) -> u64 {
    bytes.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |word| u64::from_le_bytes(*word))
}
