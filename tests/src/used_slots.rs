//! The used slots of a dump, read without the project's own reader so that the two cannot share a fault.

use std::collections::BTreeMap;

use crate::{stdout_of, tool_on};

/// The size of each used slot, by its address.
pub struct UsedSlots(pub BTreeMap<u64, u64>);

impl UsedSlots {
    /// Dumps a live process, and asserts the format's invariants.
    pub fn of(pid: u32) -> Self {
        let text = stdout_of(&mut tool_on(pid, &[]));
        let mut used = BTreeMap::new();
        let mut extents = Vec::new();
        for row in text.lines().filter(|line| !line.starts_with('#')).skip(1) {
            let fields: Vec<&str> = row.split(',').collect();
            let start = u64::from_str_radix(&fields[2][2..], 16).unwrap();
            let [size, n, count, freed, total, mgmnt] =
                [3, 4, 5, 6, 7, 8].map(|i| fields[i].parse::<u64>().unwrap());
            let slots = set_bits(fields[10]);
            assert_eq!(n * total + mgmnt, size, "{row}");
            assert_eq!(slots.len() as u64, count, "{row}");
            assert!(count + freed <= total && slots.iter().all(|&slot| slot < count + freed), "{row}");
            used.extend(slots.iter().map(|slot| (start + mgmnt + slot * n, n)));
            extents.push((start, start + size));
        }
        extents.sort_unstable();
        assert_eq!(extents.windows(2).find(|pair| pair[0].1 > pair[1].0), None, "rows overlap");
        Self(used)
    }

    /// The address of the used slot that holds the whole of a block.
    pub fn around(&self, block: u64, length: u64) -> Option<u64> {
        let (&slot, &size) = self.0.range(..=block).next_back()?;
        (block + length <= slot + size).then_some(slot)
    }
}

fn set_bits(mask: &str) -> Vec<u64> {
    let digits = mask[2..].chars().rev().map(|digit| digit.to_digit(16).unwrap());
    let bits = digits.flat_map(|digit| (0..4).map(move |bit| digit >> bit & 1 == 1));
    (0..).zip(bits).filter_map(|(index, set)| set.then_some(index)).collect()
}
