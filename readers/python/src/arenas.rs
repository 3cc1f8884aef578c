//! Finds pymalloc's table of arenas. It has no symbol, but the interpreter's static data points into it, and each
//! arena's pools say which entry is theirs.

use std::ops::{Range, RangeInclusive};

use dfwmalloc_program::{Program, Snapshot, is_file};
use dfwmalloc_walker::{ADDRESS_LIMIT, PAGE};

use crate::interpreter::Interpreter;
use crate::pools::Header;

/// Bytes in a `struct arena_object`.
const ENTRY_SIZE: u64 = 48;
/// The table starts with this many entries, and doubles.
const FIRST_ENTRIES: u64 = 16;
/// Enough for a terabyte of the smallest arenas.
const MOST_ENTRIES: u64 = 1 << 22;
const POOL_SIZES: [u64; 2] = [4 << 10, 16 << 10];
const ARENA_SIZES: RangeInclusive<u64> = 256 << 10..=2 << 20;
/// How often the table is looked for, since it moves when it grows.
const ATTEMPTS: usize = 3;

/// From this version on, a subinterpreter may have arenas of its own.
const OWN_ARENAS: (u32, u32) = (3, 12);
const MOST_INTERPRETERS: u64 = 1024;
/// The start of a `PyInterpreterState`, which has the link to the next one and the state of pymalloc.
const INTERPRETER_HEAD: u64 = 16 << 10;
/// Where `struct _obmalloc_state` points to the table.
const TABLE_IN_STATE: u64 = 512;

/// An arena that is mapped.
#[derive(Clone, Debug)]
pub struct Arena {
    /// All of its mapping. The pools are those that fit at multiples of their size.
    pub addresses: Range<u64>,
    /// Pools from here on have never been used.
    pub untouched: u64,
    pub pool_size: u64,
    /// Its place in the table.
    pub index: u64,
    /// The address of that entry.
    entry: u64,
    /// Whose table that is: 0 for the main interpreter's.
    pub interpreter: u32,
}

impl Arena {
    pub fn size(&self) -> u64 {
        self.addresses.end - self.addresses.start
    }

    pub fn pools(&self) -> Range<u64> {
        let size = self.pool_size;
        self.addresses.start.next_multiple_of(size)..self.addresses.end / size * size
    }

    /// What its entry says now. `None` if Python has returned the arena.
    pub fn read_again(&self, program: &mut Program<'_>) -> Option<Self> {
        let now = Self::parse(program.words(self.entry)?, self.pool_size)?;
        (now.addresses == self.addresses).then(|| Self { untouched: now.untouched, ..self.clone() })
    }

    /// Reads the first three words of an entry, if they agree with each other and with this size of pool.
    fn parse([start, untouched, counts]: [u64; 3], pool_size: u64) -> Option<Self> {
        let (free, total) = (counts & 0xffff_ffff, counts >> 32);
        let size = (total + u64::from(!start.is_multiple_of(pool_size))) * pool_size;
        let is_sound = (PAGE..ADDRESS_LIMIT).contains(&start)
            && start.is_multiple_of(PAGE)
            && size.is_power_of_two()
            && ARENA_SIZES.contains(&size)
            && free <= total
            && untouched.is_multiple_of(pool_size)
            && (start..=start + size).contains(&untouched);
        is_sound.then(|| Self {
            addresses: start..start + size,
            untouched,
            pool_size,
            index: 0,
            entry: 0,
            interpreter: 0,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Table {
    address: u64,
    pool_size: u64,
}

/// The arenas of every interpreter, and the bytes of those whose entries could not be read.
pub fn find(program: &mut Program<'_>, interpreter: &Interpreter) -> (Vec<Arena>, u64) {
    let main = interpreter.data.iter().flat_map(|part| (part.start..).step_by(8).zip(part.words())).collect();
    let mut roots = vec![main];
    if interpreter.version >= OWN_ARENAS {
        let others = subinterpreters(program, &interpreter.data);
        roots.extend(others.into_iter().map(|state| roots_in_state(program, state)));
    }
    let (mut all, mut damaged, mut tables) = (Vec::new(), 0, Vec::new());
    for places in roots {
        let Some((table, arenas, lost)) = read_steadily(program, places, &tables) else { continue };
        let interpreter = tables.len() as u32;
        damaged += lost * arenas.first().map_or(0, Arena::size);
        all.extend(arenas.into_iter().map(|arena| Arena { interpreter, ..arena }));
        tables.push(table);
    }
    (all, damaged)
}

/// Reads the table that one of `places`, each with the word in it, points to, unless it is `known`.
fn read_steadily(
    program: &mut Program<'_>,
    mut places: Vec<(u64, u64)>,
    known: &[Table],
) -> Option<(Table, Vec<Arena>, u64)> {
    let is_allocated = |word: u64| program.area_at(word).is_some_and(|it| it.is_private_data && !is_file(it));
    places.retain(|&(_, word)| word.is_multiple_of(8) && word >= PAGE && is_allocated(word));
    for attempt in 1..=ATTEMPTS {
        if attempt > 1 {
            places.iter_mut().for_each(|(place, word)| *word = program.word(*place).unwrap_or(0));
        }
        places.sort_unstable_by_key(|&(_, word)| word);
        let Some((place, table)) = search(program, &places, known) else { continue };
        let (arenas, lost) = table.read(program);
        let has_stayed = program.word(place) == Some(table.address);
        if attempt == ATTEMPTS || has_stayed && lost == 0 {
            return Some((table, arenas, lost));
        }
        places.retain(|&(_, word)| word == table.address);
    }
    None
}

/// Most of the words point to objects, many to a page, so they are tried in order from one copy of each page.
fn search(program: &mut Program<'_>, places: &[(u64, u64)], known: &[Table]) -> Option<(u64, Table)> {
    let mut copy = Snapshot::default();
    for page in places.chunk_by(|a, b| a.1 / PAGE == b.1 / PAGE) {
        let last = page.last()?.1.min(ADDRESS_LIMIT);
        program.copy(last / PAGE * PAGE..last + ENTRY_SIZE, &mut copy);
        for &(place, address) in page {
            let Some(entry) = entry_at(&copy, address) else { continue };
            let is_first = |&pool_size: &u64| {
                let arena = Arena::parse(entry, pool_size);
                arena.is_some_and(|arena| is_confirmed(program, &arena, 0))
            };
            let table = POOL_SIZES.into_iter().find(is_first).map(|pool_size| Table { address, pool_size });
            if let Some(table) = table.filter(|table| !known.contains(table)) {
                return Some((place, table));
            }
        }
    }
    None
}

fn entry_at(copy: &Snapshot, address: u64) -> Option<[u64; 3]> {
    let offset = address.checked_sub(copy.start)?;
    copy.resident.get((offset / PAGE) as usize).filter(|is_resident| **is_resident)?;
    let bytes = copy.bytes.get(offset as usize..)?;
    let words: &[[u8; 8]; 3] = bytes.as_chunks().0.first_chunk()?;
    Some(words.map(u64::from_le_bytes))
}

/// Whether the arena's first resident pool says that it belongs to this entry.
fn is_confirmed(program: &mut Program<'_>, arena: &Arena, index: u64) -> bool {
    let mut pools = (arena.pools().start..arena.untouched).step_by(arena.pool_size as usize);
    let words = pools.find_map(|pool| program.words(pool));
    words.and_then(|words| Header::parse(words, arena.pool_size)).is_some_and(|it| it.arena_index == index)
}

impl Table {
    /// The arenas, and the number of entries that are neither an arena nor vacant.
    ///
    /// The table's length is in a variable that cannot be found. But the half that each doubling adds starts with an
    /// arena or with a vacant entry, and what lies beyond the table will not pass for an arena of that index.
    fn read(self, program: &mut Program<'_>) -> (Vec<Arena>, u64) {
        let (mut arenas, mut lost, mut copy) = (Vec::new(), 0, Snapshot::default());
        let mut indices = 0..FIRST_ENTRIES;
        let mut doubt = 0;
        while indices.end <= MOST_ENTRIES && !program.source().has_given_up() {
            let address = |index: u64| self.address + index * ENTRY_SIZE;
            program.copy(address(indices.start) / PAGE * PAGE..address(indices.end), &mut copy);
            let (mut found, mut unsound) = (Vec::new(), 0);
            for index in indices.clone() {
                let entry = entry_at(&copy, address(index));
                match entry.and_then(|entry| Arena::parse(entry, self.pool_size)) {
                    Some(arena) => found.push(Arena { index, entry: address(index), ..arena }),
                    None => unsound += u64::from(!matches!(entry, Some([0, ..]))),
                }
            }
            if found.iter().any(|arena| is_confirmed(program, arena, arena.index)) {
                lost += unsound + std::mem::take(&mut doubt);
                arenas.append(&mut found);
            } else if unsound > 0 {
                break;
            } else {
                // All vacant, or all in swap: there may be more beyond.
                doubt += found.len() as u64;
            }
            indices = indices.end..indices.end * 2;
        }
        (arenas, lost)
    }
}

/// The states of the interpreters beside the main one, the oldest first. The runtime has the newest interpreter, the
/// main one, which is static, and a count of them, side by side. Each links to the one before.
fn subinterpreters(program: &mut Program<'_>, data: &[Snapshot]) -> Vec<u64> {
    let is_static =
        |word: u64| data.iter().any(|it| (it.start..it.start + it.bytes.len() as u64).contains(&word));
    for part in data {
        let words: Vec<_> = part.words().collect();
        for at in 0..words.len().saturating_sub(2) {
            let (newest, main, count) = (words[at], words[at + 1], words[at + 2]);
            let is_list = (2..1 << 32).contains(&count) && is_static(main) && !is_static(newest);
            if is_list && program.is_data(newest) && starts_runtime(&words[..at]) {
                let mut links = (0..INTERPRETER_HEAD).step_by(8);
                if let Some(chain) = links.find_map(|link| chain(program, newest, link, main)) {
                    return chain;
                }
            }
        }
    }
    Vec::new()
}

/// Whether these words end with those that `_PyRuntime` has before its interpreters: a cookie and a table of offsets
/// from 3.13 on, and in 3.12 the flags of a finished start-up and a lock.
fn starts_runtime(words: &[u64]) -> bool {
    const COOKIE: u64 = u64::from_le_bytes(*b"xdebugpy");
    words.iter().rev().take(256).any(|&word| word == COOKIE) || matches!(words, [.., 0x1_0000_0001, 1, 0, _])
}

/// The states from `newest` on, last first, if the word at `link` in each leads to `main`.
fn chain(program: &mut Program<'_>, newest: u64, link: u64, main: u64) -> Option<Vec<u64>> {
    let mut states = vec![newest];
    while (states.len() as u64) < MOST_INTERPRETERS {
        match program.word(states[0].checked_add(link)?)? {
            next if next == main => return Some(states),
            next if states.contains(&next) || !program.is_data(next) => return None,
            next => states.insert(0, next),
        }
    }
    None
}

/// The state of pymalloc is part of an interpreter's in 3.12, and pointed to from it later.
fn roots_in_state(program: &mut Program<'_>, state: u64) -> Vec<(u64, u64)> {
    let mut copy = Snapshot::default();
    program.copy(state / PAGE * PAGE..state.saturating_add(INTERPRETER_HEAD), &mut copy);
    let direct = (copy.start..).step_by(8).zip(copy.words()).filter(|(place, _)| *place >= state);
    let mut roots: Vec<_> = direct.collect();
    let beyond: Vec<_> = roots.iter().map(|(_, word)| word.wrapping_add(TABLE_IN_STATE)).collect();
    roots.extend(beyond.into_iter().filter_map(|place| Some((place, program.word(place)?))));
    roots
}
