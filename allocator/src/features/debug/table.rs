//! The records of all blocks, by address: hash tables with linear probing, each under its own lock.

use super::record::{Record, State};
use super::storage::{Guarded, Pages};

pub const SHARD_COUNT: usize = 32;
const SMALLEST_CAPACITY: usize = 256;

pub static SHARDS: [Guarded<Shard>; SHARD_COUNT] =
    [const { Guarded::new(Shard { places: Pages::empty(), occupied: 0 }) }; SHARD_COUNT];

/// Records are overwritten but never removed, except that a rebuild drops the released ones.
pub struct Shard {
    /// A power of two of them, or none. At least one is vacant.
    pub places: Pages<Record>,
    occupied: usize,
}

fn hash(address: usize) -> usize {
    let mixed = (address >> 4).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 32
}

/// The shard that has, or would have, the record of `address`.
pub fn shard_of(address: usize) -> &'static Guarded<Shard> {
    &SHARDS[hash(address) >> (usize::BITS - SHARD_COUNT.ilog2())]
}

/// Visits every record of a block that is live or quarantined, with its shard locked.
pub fn for_each(mut visit: impl FnMut(&mut Record)) {
    for shard in &SHARDS {
        shard.with(|shard| {
            shard.places.iter_mut().filter(|record| record.state != State::Released).for_each(&mut visit)
        });
    }
}

/// The place of an address's record, or else the vacant one where it belongs.
fn place_in(places: &mut [Record], address: usize) -> Option<&mut Record> {
    let mask = places.len().checked_sub(1)?;
    let mut probes = (0..=mask).map(|step| hash(address).wrapping_add(step) & mask);
    let at = probes.find(|&at| places[at].address == address || places[at].address == 0)?;
    Some(&mut places[at])
}

impl Shard {
    pub fn find(&mut self, address: usize) -> Option<&mut Record> {
        place_in(&mut self.places, address).filter(|record| record.address != 0)
    }

    /// Returns `None` if there is no memory for it.
    pub fn insert(&mut self, record: Record) -> Option<()> {
        if self.occupied * 4 >= self.places.len() * 3 {
            self.rebuild()?;
        }
        let place = place_in(&mut self.places, record.address)?;
        self.occupied += usize::from(place.address == 0);
        *place = record;
        Some(())
    }

    fn rebuild(&mut self) -> Option<()> {
        let kept = self.places.iter().filter(|record| record.state != State::Released);
        let count = kept.clone().count();
        let mut places = Pages::zeroed((count * 2).next_power_of_two().max(SMALLEST_CAPACITY))?;
        for record in kept {
            *place_in(&mut places, record.address)? = *record;
        }
        *self = Self { places, occupied: count };
        Some(())
    }
}
