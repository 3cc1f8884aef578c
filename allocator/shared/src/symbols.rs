//! Finds a function in the other loaded objects. `dlsym` will not do: it misses libraries that came by
//! `dlopen` without `RTLD_GLOBAL`, it resets `dlerror`, and it allocates when memory has just run out.

use core::ffi::{CStr, c_char, c_int, c_void};

use libc::{Elf64_Phdr, Elf64_Sym, dl_phdr_info};

const DT_STRTAB: usize = 5;
const DT_SYMTAB: usize = 6;
const DT_GNU_HASH: usize = 0x6fff_fef5;
const STT_FUNC: u8 = 2;

struct Search<'a> {
    name: &'a CStr,
    found: Option<usize>,
}

/// The last definition of a function, in load order, outside the object that holds this code. Those who
/// replace a function come early; the runtime that they replace it in comes later.
pub fn find_elsewhere(name: &CStr) -> Option<usize> {
    let mut search = Search { name, found: None };
    // SAFETY: `visit` gets the pointer to `search`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.found
}

unsafe extern "C" fn visit(object: *mut dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
    // SAFETY: the loader describes a loaded object, and passes on the pointer from `find_elsewhere`.
    let (search, bias, headers) = unsafe {
        let headers = core::slice::from_raw_parts((*object).dlpi_phdr, (*object).dlpi_phnum.into());
        (&mut *search.cast::<Search>(), (*object).dlpi_addr as usize, headers)
    };
    let holds_us = |header: &Elf64_Phdr| {
        let offset = (visit as *const () as usize).wrapping_sub(bias.wrapping_add(header.p_vaddr as usize));
        header.p_type == libc::PT_LOAD && offset < header.p_memsz as usize
    };
    if let Some(dynamic) = headers.iter().find(|header| header.p_type == libc::PT_DYNAMIC)
        && !headers.iter().any(holds_us)
    {
        // SAFETY: that is where the object's dynamic section is loaded.
        search.found =
            unsafe { look_up(bias, bias.wrapping_add(dynamic.p_vaddr as usize) as *const _, search.name) }
                .or(search.found);
    }
    0
}

/// # Safety
/// `dynamic` is the dynamic section of an object loaded at `bias`.
unsafe fn look_up(bias: usize, dynamic: *const [usize; 2], name: &CStr) -> Option<usize> {
    let hash =
        name.to_bytes().iter().fold(5381u32, |hash, &byte| hash.wrapping_mul(33).wrapping_add(byte.into()));
    // SAFETY: every read follows the ELF layout of the dynamic section and the GNU hash table.
    unsafe {
        let table = |wanted| {
            let mut entries = (0..).map(|index| *dynamic.add(index)).take_while(|[tag, _]| *tag != 0);
            // The loader adds the bias itself, except in read-only sections such as the vDSO's.
            entries
                .find(|[tag, _]| *tag == wanted)
                .map(|[_, value]| if value < bias { value + bias } else { value })
        };
        let (strings, symbols) = (table(DT_STRTAB)? as *const c_char, table(DT_SYMTAB)? as *const Elf64_Sym);
        let header = table(DT_GNU_HASH)? as *const u32;
        let [bucket_count, first_symbol, filter_words, _] = *header.cast::<[u32; 4]>();
        let buckets = header.add(4 + 2 * filter_words as usize);
        let chain = buckets.add(bucket_count as usize);
        let mut index = *buckets.add(hash.checked_rem(bucket_count)? as usize);
        while index >= first_symbol.max(1) {
            let symbol = &*symbols.add(index as usize);
            let is_defined_function = symbol.st_shndx != 0 && symbol.st_info & 0xf == STT_FUNC;
            if is_defined_function && CStr::from_ptr(strings.add(symbol.st_name as usize)) == name {
                return Some(bias + symbol.st_value as usize);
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
