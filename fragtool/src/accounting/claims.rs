//! Which addresses belong to the heap, to a thread stack, or to the variables of a loaded file.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::fs;
use std::ops::Range;

use dfwmalloc_program::{file_name, loaded_end};
use dfwmalloc_protocol::dump::{Dump, Part, Row};
use dfwmalloc_walker::PAGE;
use procfs::FromRead;
use procfs::process::{Syscall, VmFlags};

use super::regions::{Region, index_at};
use crate::capture::subject::Subject;
use crate::process::Process;

/// An arena of DFWMalloc has all addresses whose bits above these are its number.
const ARENA_SHIFT: u32 = 37;
/// The guard below a thread stack is no larger.
const LARGEST_GUARD: u64 = 64 << 10;
/// glibc's record of a thread ends its thread stack, and is smaller than this.
const THREAD_RECORD: u64 = PAGE;

/// Where the heap of a dump lies.
pub struct Heap {
    /// The pages of its rows, in order and apart.
    pub pages: Vec<Range<u64>>,
    /// The arenas of DFWMalloc, in whose addresses it also keeps its tables.
    arenas: BTreeSet<u64>,
    /// The resident bytes of those tables.
    pub overhead: u64,
    pub is_ours: bool,
}

impl Heap {
    pub fn of(dump: &Dump) -> Self {
        let (metadata, rows) = (dump.metadata(), dump.rows().iter());
        let is_ours = metadata.heap_unread.is_none() && metadata.allocator() == Some("DFWMalloc");
        let is_in_arena = |row: &&Row| is_ours && row.address >> ARENA_SHIFT == u64::from(row.arena);
        let pages = rows.clone().map(|row| row.address / PAGE * PAGE..row.end().next_multiple_of(PAGE));
        Self {
            pages: merged(pages.collect()),
            arenas: rows.filter(is_in_arena).map(|row| row.arena.into()).collect(),
            overhead: metadata.overhead,
            is_ours,
        }
    }

    /// Whether a mapping with no other claim is probably one of the allocator's tables.
    pub fn may_have_tables_at(&self, address: u64) -> bool {
        self.arenas.contains(&(address >> ARENA_SHIFT))
    }

    pub fn touches(&self, addresses: &Range<u64>) -> bool {
        let next = self.pages.get(self.pages.partition_point(|pages| pages.end <= addresses.start));
        next.is_some_and(|pages| pages.start < addresses.end)
    }
}

/// The same addresses, in order, with no two ranges that touch.
pub fn merged(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Who some addresses belong to.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Owner {
    Heap,
    Outside(Part, String),
}

/// Owners by address. The first claim on a page holds.
#[derive(Default)]
pub struct Claims(BTreeMap<u64, (u64, Owner)>);

impl Claims {
    pub fn add(&mut self, addresses: Range<u64>, owner: &Owner) {
        let pages = addresses.start / PAGE * PAGE..addresses.end.saturating_add(PAGE - 1) / PAGE * PAGE;
        let free = self.cut(&pages).into_iter().filter(|(_, owner)| owner.is_none()).map(|(piece, _)| piece);
        for piece in Vec::from_iter(free) {
            self.0.insert(piece.start, (piece.end, owner.clone()));
        }
    }

    /// Cuts a range into pieces that have one owner, or none.
    pub fn cut(&self, addresses: &Range<u64>) -> Vec<(Range<u64>, Option<&Owner>)> {
        let (mut pieces, mut next) = (Vec::new(), addresses.start);
        if addresses.is_empty() {
            return pieces;
        }
        let first = self.0.range(..addresses.start).next_back();
        for (&start, (end, owner)) in first.into_iter().chain(self.0.range(addresses.clone())) {
            let piece = start.max(next)..addresses.end.min(*end);
            if !piece.is_empty() {
                pieces.extend((next < piece.start).then_some((next..piece.start, None)));
                next = piece.end;
                pieces.push((piece, Some(owner)));
            }
        }
        pieces.extend((next < addresses.end).then_some((next..addresses.end, None)));
        pieces
    }
}

/// The kernel names only the main thread's stack, and may merge another's with the mapping above it.
pub fn add_thread_stacks(claims: &mut Claims, subject: &Subject, regions: &[Region], heap: &Heap) {
    let [main, others] =
        ["the main thread", "other threads"].map(|it| Owner::Outside(Part::ThreadStacks, it.into()));
    let is_plain =
        |region: &Region| !region.has_file() && region.name != "[heap]" && region.name != "[stack]";
    // A core has no names, and the kernel puts the main thread's stack above all else.
    let highest = regions.iter().rfind(|region| region.anonymous > 0).filter(|_| subject.process.is_none());
    for region in regions.iter().filter(|it| it.name == "[stack]").chain(highest.filter(|it| is_plain(it))) {
        claims.add(region.addresses.clone(), &main);
    }
    let is_guarded = |index: usize| {
        let below = index.checked_sub(1).map(|below| &regions[below]);
        below.is_some_and(|it| {
            it.is_closed && it.len() <= LARGEST_GUARD && it.addresses.end == regions[index].addresses.start
        })
    };
    let landmarks = match subject.process {
        Some(process) => landmarks(process),
        None => subject.thread_pointers.iter().copied().map(Landmark::Record).collect(),
    };
    let mut known = BTreeSet::new();
    for landmark in landmarks {
        let (Landmark::Record(address) | Landmark::InUse(address)) = landmark;
        let Some(index) = index_at(regions, address).filter(|&index| is_plain(&regions[index])) else {
            continue;
        };
        let Range { start, end } = regions[index].addresses;
        known.insert(index);
        match landmark {
            Landmark::Record(_) if is_guarded(index) || !heap.touches(&(start..address)) => {
                claims.add(start..end.min((address + THREAD_RECORD) / PAGE * PAGE), &others);
            }
            Landmark::InUse(_) if is_guarded(index) => claims.add(start..end, &others),
            _ => {}
        }
    }
    // Threads that have ended, or stayed behind in `fork`. `MAP_STACK` sets this flag since Linux 6.7.
    for (index, region) in regions.iter().enumerate().filter(|(index, _)| !known.contains(index)) {
        if is_plain(region)
            && region.has(VmFlags::NH)
            && is_guarded(index)
            && !heap.touches(&region.addresses)
        {
            claims.add(region.addresses.clone(), &others);
        }
    }
}

/// An address in a thread stack other than the main one.
#[derive(Clone, Copy)]
enum Landmark {
    /// In the C library's record of the thread, at the top.
    Record(u64),
    /// The stack pointer.
    InUse(u64),
}

fn landmarks(process: &Process) -> Vec<Landmark> {
    let entries = fs::read_dir(format!("/proc/{}/task", process.id())).into_iter().flatten().flatten();
    let landmark = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok().filter(|id| *id != process.id())?;
        robust_list(id).map(Landmark::Record).or_else(|| {
            match Syscall::from_file(entry.path().join("syscall")) {
                Ok(Syscall::Blocked { stack_pointer, .. }) => Some(Landmark::InUse(stack_pointer)),
                _ => None,
            }
        })
    };
    entries.filter_map(landmark).collect()
}

/// glibc tells the kernel of this list in each thread's record. Unlike the stack pointer, it can be asked for while
/// the thread runs, and without ptrace permission.
fn robust_list(thread: u32) -> Option<u64> {
    let (mut head, mut length) = (0_u64, 0_usize);
    // SAFETY: the kernel writes one word to each of the two places.
    let result = unsafe { libc::syscall(libc::SYS_get_robust_list, thread, &raw mut head, &raw mut length) };
    (result == 0 && head != 0).then_some(head)
}

/// A file's variables that start as zeros lie in an anonymous mapping after it, which may merge with the next.
pub fn add_static_data(claims: &mut Claims, subject: &Subject, regions: &[Region]) {
    let mut starts = HashMap::new();
    for (index, region) in regions.iter().enumerate().filter(|(_, it)| it.has_file() && !it.is_shared_memory)
    {
        // The loader maps a file in one piece, so a mapping of the same file elsewhere is another matter.
        let follows = index.checked_sub(1).is_some_and(|below| regions[below].name == region.name);
        if !follows {
            starts.insert(region.addresses.start, &region.name);
        }
    }
    let objects: BTreeSet<_> = subject.objects().into_iter().collect();
    for (start, path) in starts {
        let first = index_at(regions, start).unwrap_or_default();
        let mapped = regions[first..].iter().take_while(|region| region.name == *path);
        let (count, end) = mapped.fold((0, start), |(count, _), region| (count + 1, region.addresses.end));
        // A core may not say which mappings held code.
        if count > 1 && (objects.contains(path.as_str()) || subject.process.is_none()) {
            let has_more =
                regions.get(first + count).is_some_and(|next| !next.has_file() && next.anonymous > 0);
            let zeroed_end = has_more.then(|| loaded_end(subject.open(path)?, start));
            let owner = Owner::Outside(Part::StaticData, file_name(path).into());
            claims.add(start..end.max(zeroed_end.flatten().unwrap_or(0)), &owner);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_claim_on_a_page_holds() {
        let (mut claims, other) = (Claims::default(), Owner::Outside(Part::ThreadStacks, String::new()));
        claims.add(2 * PAGE + 8..3 * PAGE + 8, &Owner::Heap);
        claims.add(PAGE..6 * PAGE, &other);
        let pieces = claims.cut(&(3 * PAGE..8 * PAGE));
        let pages = Vec::from_iter(pieces.iter().map(|(it, owner)| (it.start / PAGE..it.end / PAGE, *owner)));
        assert_eq!(pages, [(3..4, Some(&Owner::Heap)), (4..6, Some(&other)), (6..8, None)]);
        assert_eq!(claims.cut(&(0..2 * PAGE)), [(0..PAGE, None), (PAGE..2 * PAGE, Some(&other))]);
    }
}
