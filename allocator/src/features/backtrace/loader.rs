//! Finds the object that holds an address, from inside `malloc`.
//!
//! The loader's own answers have catches. `_dl_find_object` came with glibc 2.35, gives no program headers, and
//! reads freed memory during `__libc_freeres`. `dl_iterate_phdr` takes a lock that `fork` does not reset. So the
//! objects that can never be unloaded are looked up in the loader's public list, and only the others by asking.

use core::ffi::{CStr, c_char, c_int, c_void};
use core::sync::atomic::{AtomicBool, Ordering::Relaxed};

use libc::{Elf64_Phdr, dl_phdr_info};

use super::object::Loaded;
use crate::base::field::Field;
use crate::os;
use crate::os::platform::{self, weak_address};
use crate::thread::threads;

/// The public start of `struct link_map`.
#[repr(C)]
struct LinkMap {
    bias: usize,
    name: *const c_char,
    _dynamic_section: usize,
    next: *const LinkMap,
}

/// `l_phdr`, `l_entry` and `l_phnum`, which lie side by side in the private part of a `link_map`. Where that is
/// depends on the version.
#[derive(Clone, Copy)]
#[repr(C)]
struct Headers {
    first: *const Elf64_Phdr,
    _entry: usize,
    count: u16,
}

/// They lie within so many bytes, and every `link_map` is larger.
const SEARCHED_BYTES: usize = 1024;

/// `struct r_debug`, the list that debuggers read.
#[repr(C)]
struct List {
    version: c_int,
    first: *const LinkMap,
    breakpoint: usize,
    state: c_int,
    loader_bias: usize,
}

/// `struct dl_find_object`
#[repr(C)]
struct Found {
    flags: u64,
    start: usize,
    end: usize,
    link_map: *const LinkMap,
    rest: [usize; 8],
}

type FindObject = unsafe extern "C" fn(usize, *mut Found) -> c_int;

/// Where a `link_map` has its [`Headers`], once that is known.
static HEADERS_OFFSET: Field<usize> = Field::zero();
static FIND_OBJECT: Field<usize> = Field::zero();
static MUST_NOT_ASK: Field<bool> = Field::zero();

/// For a constructor, if call stacks may be taken.
pub fn start() {
    extern "C" fn nothing() {}
    /// The loader's lock may be held by a thread that is gone.
    extern "C" fn in_child() {
        if threads::all().nth(1).is_some() {
            stop_asking();
        }
    }
    static HAS_STARTED: AtomicBool = AtomicBool::new(false);
    if HAS_STARTED.swap(true, Relaxed) {
        return;
    }
    // Even a weak reference would keep the library from loading on an older glibc.
    if platform::glibc_version() >= Some((2, 35)) && permanent_objects().next().is_some() {
        // SAFETY: the name is a C string. The search succeeds, so it neither allocates nor leaves an error.
        FIND_OBJECT.set(unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"_dl_find_object".as_ptr()) } as usize);
    } else {
        os::fork::register_handlers(nothing, nothing, in_child);
    }
}

/// From now on every object is looked up in the list. That is safe unless another thread unloads one meanwhile.
pub fn stop_asking() {
    MUST_NOT_ASK.set(true);
}

/// The executable, then the libraries. Only a constructor may call this: nothing is unloaded meanwhile.
pub fn all_at_start() -> impl Iterator<Item = Loaded> {
    objects().filter_map(LinkMap::describe)
}

/// The object that holds an address.
pub fn find(address: usize) -> Option<Loaded> {
    let mut permanent = permanent_objects().filter_map(LinkMap::describe);
    let found = permanent.find(|object| object.holds(address));
    found.map(|object| Loaded { is_permanent: true, ..object }).or_else(|| find_unloadable(address))
}

/// Like [`find`], and quicker for an object that may be unloaded.
pub fn find_unloadable(address: usize) -> Option<Loaded> {
    let link_map = match find_object() {
        _ if MUST_NOT_ASK.get() => objects().filter(|it| it.bias <= address).max_by_key(|it| it.bias)?,
        Some(find_object) => {
            let mut found = Found { flags: 0, start: 0, end: 0, link_map: core::ptr::null(), rest: [0; 8] };
            // SAFETY: on success the loader describes a loaded object.
            unsafe { (find_object(address, &mut found) == 0).then(|| &*found.link_map) }?
        }
        None => return find_with_lock(address),
    };
    let object = link_map.describe().or_else(|| (!MUST_NOT_ASK.get()).then(|| find_with_lock(address))?);
    object.filter(|object| object.holds(address))
}

fn find_object() -> Option<FindObject> {
    // SAFETY: it is zero or the address of that function.
    unsafe { core::mem::transmute::<usize, Option<FindObject>>(FIND_OBJECT.get()) }
}

fn list() -> Option<&'static List> {
    // SAFETY: the fields that we use are set before any of our code runs.
    unsafe { (weak_address!("_r_debug") as *const List).as_ref() }
}

/// In load order, from the executable on. A link is read only when its object is asked for.
fn objects() -> impl Iterator<Item = &'static LinkMap> {
    let mut link = list().map(|list| &raw const list.first);
    core::iter::from_fn(move || {
        // SAFETY: each link is null or leads to a `link_map`; callers see to it that none is freed meanwhile.
        let object = unsafe { link?.read_volatile().as_ref() }?;
        link = Some(&raw const object.next);
        Some(object)
    })
}

/// `dlopen` adds to the end of the list, so the loader and all before it were there from the start.
fn permanent_objects() -> impl Iterator<Item = &'static LinkMap> {
    let loader_bias = list().map_or(0, |list| list.loader_bias);
    // A static program has no loader.
    let (mut objects, mut has_ended) = (objects(), loader_bias == 0);
    core::iter::from_fn(move || {
        (!has_ended).then(|| objects.next())?.inspect(|object| has_ended = object.bias == loader_bias)
    })
}

impl Headers {
    fn of_executable() -> Self {
        // SAFETY: the calls have no precondition.
        let [first, count] = [libc::AT_PHDR, libc::AT_PHNUM].map(|key| unsafe { libc::getauxval(key) });
        Self { first: first as *const Elf64_Phdr, _entry: 0, count: count as u16 }
    }

    /// Learns the place from the executable, whose headers the kernel has told us of.
    #[cold]
    fn find_offset() -> Option<usize> {
        let (executable, known) = (objects().next()?, Self::of_executable());
        let mut offsets =
            (size_of::<LinkMap>()..=SEARCHED_BYTES - size_of::<Self>()).step_by(size_of::<usize>());
        let is_there = |found: Self| found.first == known.first && found.count == known.count;
        offsets.find(|&offset| is_there(executable.headers_at(offset))).inspect(|&it| HEADERS_OFFSET.set(it))
    }
}

impl LinkMap {
    fn headers_at(&self, offset: usize) -> Headers {
        assert!(offset <= SEARCHED_BYTES - size_of::<Headers>());
        // SAFETY: the bytes lie within the `link_map`, and any are valid.
        unsafe { ((core::ptr::from_ref(self) as usize + offset) as *const Headers).read_unaligned() }
    }

    /// `None` if this glibc keeps the headers in a way that we do not know.
    fn describe(&self) -> Option<Loaded> {
        // SAFETY: the name is a C string while the object is loaded.
        let name = unsafe { CStr::from_ptr(self.name) }.to_bytes();
        let Headers { first, count, .. } = match HEADERS_OFFSET.get() {
            _ if name.is_empty() && objects().next().is_none_or(|first| core::ptr::eq(first, self)) => {
                Headers::of_executable()
            }
            0 => self.headers_at(Headers::find_offset()?),
            offset => self.headers_at(offset),
        };
        // SAFETY: the loader keeps the headers while the object is loaded, wherever the file has them.
        let headers = unsafe { core::slice::from_raw_parts(first.as_ref()?, count.into()) };
        Some(Loaded { bias: self.bias, name, headers, is_permanent: false })
    }
}

/// It takes the loader's lock, which is recursive.
pub(super) fn find_with_lock(address: usize) -> Option<Loaded> {
    unsafe extern "C" fn visit(info: *mut dl_phdr_info, _: usize, search: *mut c_void) -> c_int {
        // SAFETY: the loader describes a loaded object, and passes on our pointer.
        let (object, (address, found)) = unsafe {
            let headers = core::slice::from_raw_parts((*info).dlpi_phdr, (*info).dlpi_phnum.into());
            let (bias, name) = ((*info).dlpi_addr as usize, CStr::from_ptr((*info).dlpi_name).to_bytes());
            (Loaded { bias, name, headers, is_permanent: false }, &mut *search.cast::<(usize, _)>())
        };
        *found = object.holds(*address).then_some(object);
        found.is_some().into()
    }
    let mut search: (usize, Option<Loaded>) = (address, None);
    // SAFETY: `visit` gets the pointer to `search`, which outlives the call.
    unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut search).cast()) };
    search.1
}
