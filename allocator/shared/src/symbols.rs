//! Finds functions and variables in the loaded objects. `dlsym` will not do: it misses libraries that came by
//! `dlopen` without `RTLD_GLOBAL`, it resets `dlerror`, and it allocates when memory has just run out.

use core::ffi::{CStr, c_char, c_int, c_void};

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const STT_OBJECT: u8 = 1;
const STT_FUNC: u8 = 2;

/// The program or a library, while the loader keeps it loaded.
#[derive(Clone, Copy)]
pub struct Object<'a> {
    /// What the loader adds to the addresses in the file.
    pub bias: usize,
    headers: &'a [Elf64_Phdr],
}

/// Visits the objects in load order. The loader holds a recursive lock meanwhile.
pub fn for_each_object(mut visit: &mut dyn FnMut(Object)) {
    unsafe extern "C" fn step(info: *mut dl_phdr_info, _: usize, visit: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes on the pointer to `visit`.
        unsafe {
            let headers = core::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            (*visit.cast::<&mut dyn FnMut(Object)>())(Object { bias: (*info).dlpi_addr as usize, headers });
        }
        0
    }
    // SAFETY: `step` gets the pointer to `visit`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(step), (&raw mut visit).cast()) };
}

/// The last definition of a name, in load order, outside the object that holds this code. Those who
/// replace a function come early; the runtime that they replace it in comes later.
pub fn find_elsewhere(name: &CStr) -> Option<usize> {
    find_last(name, |object| !object.holds_us())
}

/// libc's definition of a function. Other allocators define the same names, even `__libc_free`.
pub fn find_in_libc(name: &CStr) -> Option<usize> {
    find_last(name, |object| object.is_libc())
}

fn find_last(name: &CStr, counts: fn(Object) -> bool) -> Option<usize> {
    let mut found = None;
    for_each_object(&mut |object| found = object.function(name).filter(|_| counts(object)).or(found));
    found
}

impl<'a> Object<'a> {
    pub fn holds_us(self) -> bool {
        self.segment_at(for_each_object as *const () as usize).is_some()
    }

    pub fn is_libc(self) -> bool {
        self.symbol(c"gnu_get_libc_version").is_some()
    }

    /// The loaded segment that holds an address.
    pub fn segment_at(self, address: usize) -> Option<&'a Elf64_Phdr> {
        self.headers.iter().find(|header| {
            let offset = address.wrapping_sub(self.bias.wrapping_add(header.p_vaddr as usize));
            header.p_type == libc::PT_LOAD && offset < header.p_memsz as usize
        })
    }

    /// The address of a function, or a variable, that the object exports.
    pub fn function(self, name: &CStr) -> Option<usize> {
        // SAFETY: the entry lies in the object's symbol table.
        self.symbol(name).map(|symbol| self.bias.wrapping_add(unsafe { (*symbol).st_value } as usize))
    }

    /// The entry in the dynamic symbol table for something that the object exports.
    pub fn symbol(self, name: &CStr) -> Option<*mut Elf64_Sym> {
        let bytes = name.to_bytes().iter();
        let hash = bytes.fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
        let strings = self.table(DT_STRTAB)? as *const c_char;
        let symbols = self.table(DT_SYMTAB)? as *mut Elf64_Sym;
        let header = self.table(DT_GNU_HASH)? as *const u32;
        // SAFETY: every read follows the ELF layout of the GNU hash table and the tables that it indexes.
        unsafe {
            let [bucket_count, first_symbol, filter_words, _] = *header.cast::<[u32; 4]>();
            let buckets = header.add(4 + 2 * filter_words as usize);
            let chain = buckets.add(bucket_count as usize);
            let mut index = *buckets.add(hash.checked_rem(bucket_count)? as usize);
            while index >= first_symbol.max(1) {
                let symbol = symbols.add(index as usize);
                let is_defined =
                    (*symbol).st_shndx != 0 && matches!((*symbol).st_info & 0xf, STT_FUNC | STT_OBJECT);
                if is_defined && CStr::from_ptr(strings.add((*symbol).st_name as usize)) == name {
                    return Some(symbol);
                }
                // The low bit ends a bucket's chain.
                if *chain.add((index - first_symbol) as usize) & 1 != 0 {
                    break;
                }
                index += 1;
            }
        }
        None
    }

    /// The address of a table that the dynamic section lists.
    fn table(self, tag: usize) -> Option<usize> {
        let header = self.headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC)?;
        let dynamic = self.bias.wrapping_add(header.p_vaddr as usize) as *const [usize; 2];
        // SAFETY: the section is loaded there, and ends with a zero tag.
        let mut entries = (0..).map(|index| unsafe { *dynamic.add(index) }).take_while(|entry| entry[0] != 0);
        let [_, value] = entries.find(|entry| entry[0] == tag)?;
        // The loader adds the bias itself, except in read-only sections such as the vDSO's.
        Some(if value < self.bias { value + self.bias } else { value })
    }
}
