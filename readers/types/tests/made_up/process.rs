//! A process with just enough of CPython 3.12 and of C++ in it. The extended tests read the real ones.

use std::ops::Range;

use dfwmalloc_program::{Files, Program};
use dfwmalloc_protocol::draft::Draft;
use dfwmalloc_protocol::dump::Dump;
use dfwmalloc_types::{Kin, Options};
use dfwmalloc_walker::PAGE;

use crate::memory::Memory;

const CODE: u64 = 0x5500_0000_0000;
const CONSTANTS: u64 = CODE + PAGE;
const DATA: u64 = CODE + 2 * PAGE;
/// Where the types, their parts and the table of arenas are. No row covers it.
const PARTS: u64 = 0x5600_0000_0000;
pub const TABLE: u64 = PARTS;
/// A control block of `malloc`'s: one page of 64-byte slots, all used.
pub const SLOTS: u64 = 0x6000_0000_0000;
pub const ARENAS: u64 = 0x7f00_0000_0000;
pub const ARENA: u64 = 1 << 20;
pub const POOL: u64 = 16 << 10;
pub const SLOTS_IN_POOL: u64 = (POOL - 48) / 48;

pub const TYPE: u64 = DATA;
const READY: u64 = 1 << 12;
const HAVE_GC: u64 = 1 << 14;
const CLASS: u64 = READY | HAVE_GC | 1 << 9;

#[derive(Clone)]
pub struct Process {
    pub memory: Memory,
    /// The addresses that another process maps too.
    pub shared: Range<u64>,
    /// Whether `SLOTS` has one block of four pages in place of its slots.
    pub has_large_block: bool,
    next_part: u64,
    next_constant: u64,
    string: u64,
    module_key: u64,
    pools: u64,
}

impl Process {
    pub fn new() -> Self {
        let (mut memory, path) = (Memory::default(), "/opt/python3.12");
        for (start, access) in [(CODE, 'x'), (CONSTANTS, 'r'), (DATA, 'w')] {
            memory.map(start..start + PAGE, access, path);
        }
        memory.map(PARTS..PARTS + ARENA, 'w', "");
        memory.map(SLOTS..SLOTS + PAGE, 'w', "");
        memory.map(ARENAS..ARENAS + 64 * ARENA, 'w', "");
        memory.touch(SLOTS..SLOTS + PAGE);
        memory.put_bytes(DATA + 1024, b"3.12.9 (main, Jan  1 2026, 00:00:00) [GCC 14]");
        memory.put(DATA + 2048, &[TABLE]);
        memory.put(TABLE, &[0; 6 * 16]);
        let (next_part, next_constant) = (PARTS + PAGE, CONSTANTS);
        let mut it = Self {
            memory,
            shared: 0..0,
            has_large_block: false,
            next_part,
            next_constant,
            string: 0,
            module_key: 0,
            pools: 0,
        };
        it.put_type(TYPE, "type", 900, READY | HAVE_GC | 1 << 31);
        it.string = it.builtin("str", 64, 1 << 28);
        it.module_key = it.text("__module__");
        it
    }

    fn part(&mut self, words: &[u64]) -> u64 {
        self.memory.put(self.next_part, words);
        self.next_part += words.len() as u64 * 8;
        self.next_part - words.len() as u64 * 8
    }

    pub fn constant(&mut self, words: &[u64]) -> u64 {
        self.memory.put(self.next_constant, words);
        self.next_constant += words.len() as u64 * 8;
        self.next_constant - words.len() as u64 * 8
    }

    fn c_string(&mut self, text: &str) -> u64 {
        let address = self.constant(&vec![0; text.len() / 8 + 1]);
        self.memory.put_bytes(address, text.as_bytes());
        address
    }

    fn text(&mut self, text: &str) -> u64 {
        let address = self.part(&[1, self.string, text.len() as u64, 0, 0, 0, 0, 0]);
        self.memory.put_bytes(address + 40, text.as_bytes());
        address
    }

    fn put_type(&mut self, address: u64, name: &str, size: u64, flags: u64) {
        let (name, mro) = (self.c_string(name), self.part(&[1, 0, 1, address]));
        for (index, word) in [(0, 1 << 21), (1, TYPE), (2, 0), (3, name), (4, size), (21, flags), (43, mro)] {
            self.memory.put(address + index * 8, &[word]);
        }
    }

    pub fn builtin(&mut self, name: &str, size: u64, flags: u64) -> u64 {
        let address = self.next_part;
        self.next_part += 44 * 8;
        self.put_type(address, name, size, READY | flags);
        address
    }

    /// A class of the module `shop` with two fields.
    pub fn class(&mut self, name: &str) -> u64 {
        let (address, module) = (self.builtin(name, 32, CLASS), self.text("shop"));
        let keys = self.part(&[1, 0, 0, 0, !0, self.module_key, module]);
        let dict = self.part(&[1, 0, 0, 0, keys]);
        self.memory.put(address + 33 * 8, &[dict]);
        address
    }

    /// Adds a pool of 48-byte slots, with an object of the given type in each or none, and returns its address.
    pub fn pool(&mut self, type_in: impl Fn(u64) -> Option<u64>) -> u64 {
        let (address, index) = (ARENAS + self.pools * POOL, self.pools * POOL / ARENA);
        self.pools += 1;
        self.memory.put(TABLE + index * 48, &[ARENAS + index * ARENA, address + POOL, 64 << 32]);
        self.memory.touch(address..address + POOL);
        let (mut used, mut first_free) = (0, 0);
        for (slot, at) in (0..SLOTS_IN_POOL).zip((address + 48..).step_by(48)) {
            match type_in(slot) {
                Some(kind) => {
                    self.memory.put(at, &[at, at, 1, kind]);
                    used += 1;
                }
                None => self.memory.put(at, &[std::mem::replace(&mut first_free, at)]),
            }
        }
        let offsets = (POOL - 48) << 32 | (48 + SLOTS_IN_POOL * 48);
        self.memory.put(address, &[used, first_free, 0, 0, 2 << 32 | index, offsets]);
        address
    }

    /// What an object of a C++ class with no base starts with.
    pub fn virtual_table(&mut self, mangled: &str) -> u64 {
        let kind_name = self.c_string("N10__cxxabiv117__class_type_infoE");
        let kind = self.constant(&[0, kind_name]);
        let (kind_table, name) = (self.constant(&[0, kind, CODE]) + 16, self.c_string(mangled));
        let info = self.constant(&[kind_table, name]);
        self.constant(&[0, info, CODE, CODE]) + 16
    }

    /// The dump, and whether there was time for all of it.
    pub fn read(&mut self, most_pages: u64) -> (Dump, bool) {
        self.read_among(None, most_pages)
    }

    /// The same, as one process of a tree.
    pub fn read_among(&mut self, kin: Option<&Kin>, most_pages: u64) -> (Dump, bool) {
        let residency = u8::from(self.memory.is_resident(SLOTS));
        let row = match self.has_large_block {
            true => "16384,16384,1,0,1,0,R,0x1,0xf".into(),
            false => format!("4096,64,64,0,64,0,S,0xffffffffffffffff,{residency:#x}"),
        };
        let text = format!(
            "# dfwmalloc-dump 1\narena,heap,cb,size,n,used,freed,total,mgmnt,packing,usedmask,residentmask\n\
             1,0,{SLOTS:#x},{row}\n# end: 1\n"
        );
        let mut draft = Draft::reopen(text.into()).unwrap();
        let areas = self.memory.areas.clone();
        let mut program = Program::new(&mut self.memory, &areas, Files::NONE);
        let is_shared = &mut |page| self.shared.contains(&(page * PAGE));
        let options = Options { most_pages, kin, is_shared, progress: &mut |_, _| {} };
        let outcome = dfwmalloc_types::complete(&mut draft, &mut program, std::iter::empty(), options);
        (draft.parse().unwrap(), outcome.is_ok())
    }

    pub fn dump(&mut self) -> Dump {
        self.read(u64::MAX).0
    }
}
