//! Build options: `DFWMALLOC_*` variables read while compiling, and the features that switch parts off.
//! `docs/build-options.md` describes them. This file uses nothing else of the crate, so that a test can
//! compile it alone.

#[cfg(all(feature = "compact", feature = "enterprise"))]
compile_error!("the features `compact` and `enterprise` exclude each other: choose one");

/// A build-time variable, or its default for the plain, compact and enterprise builds.
macro_rules! option {
    ($name:literal, $plain:expr, $compact:expr, $enterprise:expr, $low:literal..=$high:literal) => {{
        let value = match option_env!($name) {
            Some(text) if !text.is_empty() => match parse_number(text.as_bytes(), 0) {
                (value, end) if end == text.len() => value,
                _ => panic!(concat!($name, " must be a whole number, decimal or 0x hexadecimal")),
            },
            _ if cfg!(feature = "compact") => $compact,
            _ if cfg!(feature = "enterprise") => $enterprise,
            _ => $plain,
        };
        let allowed = $low..=$high;
        assert!(
            *allowed.start() <= value && value <= *allowed.end(),
            concat!($name, " must be from ", $low, " to ", $high)
        );
        value
    }};
    ($name:literal, $default:expr, $low:literal..=$high:literal) => {
        option!($name, $default, $default, $default, $low..=$high)
    };
}

/// Every allocation is aligned to this.
pub const ALIGNMENT: usize = option!("DFWMALLOC_ALIGNMENT", 16, 8..=64);
/// The largest step from one size class to the next, in thousandths.
pub const SIZE_RATIO: usize = option!("DFWMALLOC_SIZE_RATIO", 1125, 1125, 1250, 1050..=2000);
/// The smallest control block has `1 << FIRST_BLOCK_BITS` bytes.
pub const FIRST_BLOCK_BITS: usize = option!("DFWMALLOC_FIRST_BLOCK_BITS", 10, 10, 16, 10..=20);
/// Each heap's control blocks are `1 << BLOCK_STEP_BITS` times those of the heap before.
pub const BLOCK_STEP_BITS: usize = option!("DFWMALLOC_BLOCK_STEP_BITS", 2, 1..=5);
/// The largest control block has at most `1 << LAST_BLOCK_BITS` bytes.
pub const LAST_BLOCK_BITS: usize = option!("DFWMALLOC_LAST_BLOCK_BITS", 20, 14..=20);
/// The blocks formula: a control block has at least `MIN_SLOTS + SLOTS_SCALE / (n + SLOTS_OFFSET)` slots of `n` bytes.
pub const MIN_SLOTS: usize = option!("DFWMALLOC_MIN_SLOTS", 3, 1, 3, 1..=65536);
/// See [`MIN_SLOTS`].
pub const SLOTS_SCALE: usize = option!("DFWMALLOC_SLOTS_SCALE", 0, 0..=1_000_000_000);
/// See [`MIN_SLOTS`].
pub const SLOTS_OFFSET: usize = option!("DFWMALLOC_SLOTS_OFFSET", 1000, 0..=1_000_000);
/// A thread's supply of one size class holds about this many bytes at most.
pub const SUPPLY_BYTES: usize =
    option!("DFWMALLOC_STACK_BYTES", 128 << 10, 16 << 10, 2 << 20, 0..=16_777_216);
/// The default of `DFWMALLOC_PURGE_DELAY_MS`.
pub const PURGE_DELAY_MS: usize =
    option!("DFWMALLOC_DEFAULT_PURGE_DELAY_MS", 500, 100, 10_000, 0..=86_400_000);
/// A heap may use huge pages once it has this many MiB in use.
pub const HUGE_PAGES_FROM: usize =
    option!("DFWMALLOC_HUGE_PAGES_FROM_MIB", 2, 1 << 20, 0, 0..=1_048_576) << 20;
/// Bits in an address that the kernel gives out unasked.
pub const ADDRESS_BITS: usize = 47;
/// Bits of a pointer that name its arena.
pub const ARENA_BITS: usize = option!("DFWMALLOC_ARENA_BITS", 10, 6..=12);
/// Larger requests fail with `ENOMEM`.
pub const MAX_ALLOCATION: usize = option!("DFWMALLOC_MAX_ALLOCATION", 1 << 47, 65536..=0x8000_0000_0000);

/// How many sizes of control block there are. A pointer has room for six.
pub const BLOCK_SIZES: usize = match LAST_BLOCK_BITS.saturating_sub(FIRST_BLOCK_BITS) / BLOCK_STEP_BITS {
    steps @ ..6 => steps + 1,
    _ => 6,
};

/// Whether `free` looks for double frees and for pointers that are no slot.
pub const CHECKS: bool = !cfg!(feature = "no-checks");
/// Whether memory goes back to the kernel without being asked for.
pub const TRUNCATION: bool = !cfg!(feature = "no-truncation");
/// Whether small sizes come from control blocks; if not, every allocation is a regular one.
pub const CONTROL_BLOCKS: bool = !cfg!(feature = "no-control-blocks");
/// Whether slots are handed out in random order (C packing).
pub const CRYPTO: bool = cfg!(feature = "crypto");

const _: () = {
    assert!(ALIGNMENT.is_power_of_two(), "DFWMALLOC_ALIGNMENT must be a power of two");
    assert!(
        FIRST_BLOCK_BITS <= LAST_BLOCK_BITS,
        "DFWMALLOC_FIRST_BLOCK_BITS must not exceed DFWMALLOC_LAST_BLOCK_BITS"
    );
    assert!(
        FIRST_BLOCK_BITS + (BLOCK_SIZES - 1) * BLOCK_STEP_BITS >= 14,
        "no control block has 16 KiB: lower DFWMALLOC_BLOCK_STEP_BITS or raise DFWMALLOC_LAST_BLOCK_BITS"
    );
};

/// A bit for each arena that meets the `START-END,…` list in `DFWMALLOC_AVOID_RANGES`.
pub const FORBIDDEN_ARENAS: ArenaSet = match option_env!("DFWMALLOC_AVOID_RANGES") {
    Some(list) => with_ranges([0; (1 << ARENA_BITS) / 64], list.as_bytes()),
    None => [0; (1 << ARENA_BITS) / 64],
};

/// Those, and the arenas where Linux puts programs, libraries and thread stacks.
pub const AVOIDED_ARENAS: ArenaSet = with_ranges(
    FORBIDDEN_ARENAS,
    b"0-0x8000000000,0x550000000000-0x668000000000,0x700000000000-0x800000000000",
);

/// The number of arenas that are not avoided.
pub const USABLE_ARENAS: usize = {
    let (mut count, mut word) = (0, 0);
    while word < AVOIDED_ARENAS.len() {
        count += AVOIDED_ARENAS[word].count_zeros() as usize;
        word += 1;
    }
    assert!(count >= 8, "DFWMALLOC_AVOID_RANGES leaves fewer than 8 arenas: raise DFWMALLOC_ARENA_BITS");
    count
};

type ArenaSet = [u64; (1 << ARENA_BITS) / 64];

const fn with_ranges(mut arenas: ArenaSet, list: &[u8]) -> ArenaSet {
    const ARENA_RANGE: usize = 1 << (ADDRESS_BITS - ARENA_BITS);
    let mut at = 0;
    while at < list.len() {
        let (start, dash) = parse_number(list, at);
        let (end, comma) = parse_number(list, dash + 1);
        assert!(
            at < dash && start < end && list[dash] == b'-' && (comma == list.len() || list[comma] == b','),
            "DFWMALLOC_AVOID_RANGES must look like 0x1000-0x2000,0x5000-0x6000, each start below its end"
        );
        assert!(end <= 1 << 47, "DFWMALLOC_AVOID_RANGES must end at 0x800000000000 or below");
        let mut arena = start / ARENA_RANGE;
        while arena * ARENA_RANGE < end {
            arenas[arena / 64] |= 1 << (arena % 64);
            arena += 1;
        }
        at = comma + 1;
    }
    arenas
}

/// The decimal or `0x` number at `text[at..]`, and where it ends.
const fn parse_number(text: &[u8], mut at: usize) -> (usize, usize) {
    let hexadecimal = at + 2 < text.len() && text[at] == b'0' && text[at + 1] == b'x';
    let radix = if hexadecimal { 16 } else { 10 };
    at += 2 * hexadecimal as usize;
    let mut value = 0usize;
    while at < text.len() {
        let Some(digit) = (text[at] as char).to_digit(radix) else { break };
        value = value.saturating_mul(radix as usize).saturating_add(digit as usize);
        at += 1;
    }
    (value, at)
}
