//! The class of the C++ object in a used block, by the Itanium ABI, which GCC and Clang share.
//!
//! ```text
//! object          virtual table           type_info
//! | table | …     | 0 | type_info | * first function | …      | table | name | …
//! ```
//!
//! The object points to `*`. A `type_info` is itself such an object, of one of three classes.

use cpp_demangle::{DemangleOptions, Symbol};
use dfwmalloc_program::{Program, file_name, word_at};
use dfwmalloc_walker::ADDRESS_LIMIT;
use foldhash::HashMap;

/// The mangled names of the classes of `type_info` for a class with no base, with one, and with any others.
const NO_BASE: &str = "N10__cxxabiv117__class_type_infoE";
const ONE_BASE: &str = "N10__cxxabiv120__si_class_type_infoE";
const OTHER_BASES: &str = "N10__cxxabiv121__vmi_class_type_infoE";

const LONGEST_MANGLED: usize = 4096;
/// A longer name is cut.
const LONGEST_NAME: usize = 1000;
/// Each word that could point to a table costs a read. After this many in vain, only the classes seen so far are named.
const MOST_REFUSED: usize = 200_000;

/// Whether a process could have C++ objects: it has loaded the C++ library, or a file that may have it built in.
pub fn is_in_program(program: &mut Program<'_>) -> bool {
    let mut files: Vec<_> = program.loaded_files().map(|file| &file[0]).collect();
    let is_one_of = |path: &str, names: &[&str]| names.iter().any(|name| file_name(path).starts_with(name));
    if files.iter().any(|area| is_one_of(&area.path, &["libstdc++", "libc++"])) {
        return true;
    }
    // These have tables for exceptions without a line of C++.
    let plain = ["libc.so", "libc-", "libpthread", "libgcc_s", "libdfwmalloc"];
    files.retain(|area| !is_one_of(&area.path, &plain));
    files.into_iter().any(|area| {
        let is_lost_program = || area.path.ends_with(" (deleted)");
        program.has_section(area, ".gcc_except_table").unwrap_or_else(is_lost_program)
    })
}

/// Names objects, and remembers each virtual table.
#[derive(Default)]
pub struct Classes {
    tables: HashMap<u64, Option<usize>>,
    names: Vec<String>,
}

impl Classes {
    /// The number of the class of the object that starts with `head`.
    #[inline]
    pub fn of(&mut self, program: &mut Program<'_>, head: &[u8]) -> Option<usize> {
        let table = word_at(head, 0)
            .filter(|word| word.is_multiple_of(8) && (1 << 16..ADDRESS_LIMIT).contains(word))?;
        if let Some(known) = self.tables.get(&table) {
            return *known;
        }
        if self.tables.len() - self.names.len() >= MOST_REFUSED || !program.is_in_file(table) {
            return None;
        }
        let number = class_name(program, table).map(|name| {
            self.names.push(name);
            self.names.len() - 1
        });
        self.tables.insert(table, number);
        number
    }

    pub fn name(&self, number: usize) -> &str {
        &self.names[number]
    }
}

fn class_name(program: &mut Program<'_>, table: u64) -> Option<String> {
    let [its_table, name] = type_info(program, table)?;
    let [_, kind] = type_info(program, its_table)?;
    let kind = program.text(kind, OTHER_BASES.len())?;
    // Only virtual bases give a table to a class with no virtual function.
    let has_function = program.word(table).is_some_and(|function| program.is_code(function));
    if !(kind == OTHER_BASES || has_function && (kind == NO_BASE || kind == ONE_BASE)) {
        return None;
    }
    demangle(&program.text(name, LONGEST_MANGLED)?)
}

/// The first two words of the `type_info` in the table of a whole object.
fn type_info(program: &mut Program<'_>, table: u64) -> Option<[u64; 2]> {
    let [offset_to_top, info] = program.words(table.checked_sub(16)?)?;
    (offset_to_top == 0 && program.is_in_file(info)).then(|| program.words(info))?
}

fn demangle(mangled: &str) -> Option<String> {
    // GCC marks a class that is local to its file.
    let symbol = format!("_ZTS{}", mangled.strip_prefix('*').unwrap_or(mangled));
    let mut text = Bounded(String::new());
    let outcome = Symbol::new(symbol).ok()?.structured_demangle(&mut text, &DemangleOptions::default());
    let is_cut = text.0.len() > LONGEST_NAME;
    let name = text.0.strip_prefix("typeinfo name for ").filter(|_| is_cut || outcome.is_ok())?;
    Some(if is_cut { format!("{name}…") } else { name.into() })
}

/// A short mangled name can stand for an enormous one.
struct Bounded(String);

impl std::fmt::Write for Bounded {
    fn write_str(&mut self, text: &str) -> std::fmt::Result {
        if self.0.len() > LONGEST_NAME {
            return Err(std::fmt::Error);
        }
        self.0.push_str(text);
        Ok(())
    }
}
