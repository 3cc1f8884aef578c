//! A `PyTypeObject`: whether an address is one, what it is called, and what its objects look like.

use std::ops::RangeInclusive;

use dfwmalloc_program::{Program, Snapshot};
use dfwmalloc_walker::PAGE;

// Bits of `tp_flags`. The first two were unused until they got this meaning.
const INLINE_VALUES: u64 = 1 << 2;
const MANAGED_WEAKREF_OR_DICT: u64 = 1 << 3 | 1 << 4;
const HEAP_TYPE: u64 = 1 << 9;
const READY: u64 = 1 << 12;
const HAVE_GC: u64 = 1 << 14;
const UNICODE_SUBCLASS: u64 = 1 << 28;
const TYPE_SUBCLASS: u64 = 1 << 31;
/// Which word of a type has them.
const FLAGS: usize = 21;

/// From this version on, a string's header is a word shorter.
const SHORT_STRINGS: (u32, u32) = (3, 12);
/// The most that an object's attributes add to it, where they follow it in its block.
const MOST_INLINE_BYTES: u64 = 320;
const LONGEST_NAME: usize = 200;
/// How many classes may stand between a class and `type`.
const DEEPEST_METATYPE: usize = 8;

/// What a type is called.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TypeName {
    /// Its `tp_name`: the bare name of a class, and often a dotted one for a type written in C.
    pub name: String,
    /// The module that a class was defined in.
    pub module: Option<String>,
}

/// The fields that have kept their places since 3.8.
pub struct TypeObject {
    pub references: u64,
    metatype: u64,
    name: u64,
    basic_size: u64,
    item_size: u64,
    flags: u64,
    dict: u64,
    /// The tuple of the type and its bases.
    pub mro: u64,
}

impl TypeObject {
    /// Reads a type that is ready, and that is the first of its own bases.
    pub fn read(program: &mut Program<'_>, address: u64) -> Option<Self> {
        let words: [u64; 44] = program.words(address)?;
        let [references, metatype, name, basic_size, item_size, flags, dict, mro] =
            [0, 1, 3, 4, 5, FLAGS, 33, 43].map(|index| words[index]);
        if flags & READY == 0 || !(16..1 << 31).contains(&basic_size) {
            return None;
        }
        // From 3.14 on, a tuple has its hash before its items.
        let [_, _, _, first] = program.words(mro)?;
        let is_first = first == address || program.word(mro + 32) == Some(address);
        is_first.then_some(Self { references, metatype, name, basic_size, item_size, flags, dict, mro })
    }

    pub fn is_metatype(&self) -> bool {
        self.flags & TYPE_SUBCLASS != 0
    }

    /// Whether it was made at run time, as each class is. Each of its objects then holds a reference to it.
    pub fn is_allocated(&self) -> bool {
        self.flags & HEAP_TYPE != 0
    }

    /// Whether the collector's links stand before its objects.
    pub fn has_links(&self) -> bool {
        self.flags & HAVE_GC != 0
    }

    /// Whether their dictionary and weak references stand before that.
    pub fn has_managed_fields(&self) -> bool {
        self.flags & MANAGED_WEAKREF_OR_DICT != 0
    }

    /// The bytes that one of its objects can have.
    pub fn sizes(&self) -> RangeInclusive<u64> {
        // A compact string, and a date with no time zone, leave off the end of their structures.
        match self.item_size {
            _ if self.flags & UNICODE_SUBCLASS != 0 => 40..=u64::MAX,
            0 if self.flags & INLINE_VALUES != 0 => self.basic_size..=self.basic_size + MOST_INLINE_BYTES,
            0 => self.basic_size - 8..=self.basic_size,
            _ => self.basic_size - 8..=u64::MAX,
        }
    }

    /// Whether its type, or that type's, and so on, is `type_type`.
    pub fn descends_from(&self, program: &mut Program<'_>, type_type: u64) -> bool {
        let next = |&metatype: &u64| {
            let object = (metatype != type_type).then(|| Self::read(program, metatype))?;
            object.filter(Self::is_metatype).map(|object| object.metatype)
        };
        std::iter::successors(Some(self.metatype), next).take(DEEPEST_METATYPE).any(|it| it == type_type)
    }
}

/// Reads the names of types.
pub struct Names {
    version: (u32, u32),
    /// The string `__module__`, which all classes share.
    module_key: Option<u64>,
    keys: Snapshot,
}

impl Names {
    pub fn new(version: (u32, u32)) -> Self {
        Self { version, module_key: None, keys: Snapshot::default() }
    }

    pub fn of(&mut self, program: &mut Program<'_>, object: &TypeObject) -> Option<TypeName> {
        let name = program.text(object.name, LONGEST_NAME)?;
        let module =
            (object.is_allocated() && !name.contains('.')).then(|| self.module(program, object.dict));
        Some(TypeName { name, module: module.flatten() })
    }

    /// The layout of a dictionary's entries changes often, but in all of them a value follows its key. `__module__` is
    /// most often the first.
    fn module(&mut self, program: &mut Program<'_>, dict: u64) -> Option<String> {
        const KEYS_IN_DICT: u64 = 32;
        const KEYS_TRIED: usize = 256;
        let keys = program.word(dict.checked_add(KEYS_IN_DICT)?).filter(|&keys| program.is_data(keys))?;
        program.copy(keys / PAGE * PAGE..keys + PAGE, &mut self.keys);
        let words: Vec<_> = self.keys.words().skip((keys % PAGE / 8) as usize).take(512).collect();
        if self.module_key.is_none() {
            let first: Vec<_> = words.iter().filter(|&&it| program.is_data(it)).take(KEYS_TRIED).collect();
            let is_key = |&&key: &&u64| self.ascii(program, key).is_some_and(|key| key == "__module__");
            self.module_key = first.into_iter().find(is_key).copied();
        }
        let entry = words.windows(2).find(|pair| Some(pair[0]) == self.module_key)?;
        self.ascii(program, entry[1]).filter(|name| !name.contains(char::is_whitespace))
    }

    /// The text of a compact ASCII string.
    fn ascii(&self, program: &mut Program<'_>, string: u64) -> Option<String> {
        let [_, kind, length] = program.words(string)?;
        let flags = program.word(kind.checked_add(FLAGS as u64 * 8)?)?;
        let text = string + if self.version >= SHORT_STRINGS { 40 } else { 48 };
        let text = (flags & UNICODE_SUBCLASS != 0).then(|| program.text(text, LONGEST_NAME))??;
        (text.len() as u64 == length).then_some(text)
    }
}
