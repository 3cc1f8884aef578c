//! The executable and libraries that call stacks have passed through. The list only grows, so that a frame
//! keeps its name after `dlclose`.

use core::ffi::CStr;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};

use super::object::Loaded;
use super::{loader, storage};
use crate::base::config::ADDRESS_BITS;
use crate::os::descriptor;

const MAX_PATH: usize = libc::PATH_MAX as usize;
const MAX_BUILD_ID: usize = 64;
/// Dumps take addresses below 2^56.
const MAX_TAG: usize = (1 << 56) - (1 << ADDRESS_BITS);
/// Bounds the time that a search takes in a program which loads libraries without end.
pub const MAX_MODULES: usize = 1 << 14;

/// The address of the newest module, or zero.
pub static NEWEST: AtomicUsize = AtomicUsize::new(0);

/// It never changes once it is in the list.
#[repr(C)]
pub struct Module {
    /// The address of the module before this one, or zero.
    pub older: usize,
    /// `start`, `end` and `bias` include the `tag`.
    pub start: usize,
    pub end: usize,
    pub bias: usize,
    pub path_length: usize,
    pub build_id_length: usize,
    pub build_id: [u8; MAX_BUILD_ID],
    /// Bits above all real addresses that are added to its frames. Not zero only if another module had
    /// the same addresses before.
    pub(super) tag: usize,
    /// It cannot be unloaded.
    pub is_permanent: bool,
    /// It is one of our shared libraries, and no part of the program.
    pub is_allocator: bool,
    pub path: [u8; MAX_PATH],
}

/// Every module, newest first.
pub fn all() -> impl Iterator<Item = &'static Module> {
    from(NEWEST.load(Acquire))
}

fn from(newest: usize) -> impl Iterator<Item = &'static Module> {
    // SAFETY: the links hold zero or the address of a finished module.
    let at = |address: usize| unsafe { (address as *const Module).as_ref() };
    core::iter::successors(at(newest), move |module| at(module.older))
}

/// The module for a loaded object, made if need be.
pub(super) fn record(object: &Loaded) -> Option<&'static Module> {
    let (mut newest, mut made) = (NEWEST.load(Acquire), None);
    loop {
        if let Some(found) = from(newest).find(|module| module.is(object)) {
            return Some(found);
        }
        let extent = object.extent();
        let overlaps = |old: &&Module| old.start - old.tag < extent.end && extent.start < old.end - old.tag;
        let tag = from(newest).filter(overlaps).map(|old| old.tag + (1 << ADDRESS_BITS)).max().unwrap_or(0);
        if tag > MAX_TAG || from(newest).count() >= MAX_MODULES {
            return None;
        }
        let module = made.or_else(|| describe(object))?;
        (module.older, module.tag, module.bias) = (newest, tag, object.bias.wrapping_add(tag));
        (module.start, module.end) = (extent.start + tag, extent.end + tag);
        // Release pairs with the acquire of whoever reads the list.
        match NEWEST.compare_exchange(newest, core::ptr::from_mut(module) as usize, AcqRel, Acquire) {
            Ok(_) => return Some(module),
            Err(newer) => (newest, made) = (newer, Some(module)),
        }
    }
}

fn describe(object: &Loaded) -> Option<&'static mut Module> {
    // SAFETY: fresh room of that size, and all zeros is a valid module.
    let module = unsafe { &mut *(storage::address(storage::reserve(size_of::<Module>())?) as *mut Module) };
    let build_id = build_id_of(object);
    module.build_id[..build_id.len()].copy_from_slice(build_id);
    module.build_id_length = build_id.len();
    module.path_length = write_path(object.name, &mut module.path);
    let holds_us = object.holds(describe as *const () as usize);
    module.is_permanent = holds_us || object.name.is_empty() || object.is_permanent;
    // A program or library that links this crate in has frames of its own beside ours.
    module.is_allocator = holds_us && object.starts_first();
    Some(module)
}

fn build_id_of(object: &Loaded) -> &'static [u8] {
    Some(object.build_id()).filter(|id| id.len() <= MAX_BUILD_ID).unwrap_or_default()
}

/// Writes the absolute path of the object that the loader calls `name`, and returns its length.
fn write_path(mut name: &[u8], path: &mut [u8; MAX_PATH]) -> usize {
    let is_executable = name.is_empty();
    // SAFETY: the calls have no precondition.
    let [loader_base, given_name] =
        [libc::AT_BASE, libc::AT_EXECFN].map(|key| unsafe { libc::getauxval(key) });
    // Without a base, the link may name a loader that was run by hand.
    if is_executable
        && loader_base != 0
        && let Ok(length) = descriptor::read_link(c"/proc/self/exe", path)
    {
        return length;
    }
    if is_executable && given_name != 0 {
        // SAFETY: the kernel has put a C string there.
        name = unsafe { CStr::from_ptr(given_name as *const _) }.to_bytes();
    }
    let is_relative = !name.starts_with(b"/") && (is_executable || name.contains(&b'/'));
    let directory = if is_relative { descriptor::working_directory(path).unwrap_or(0) } else { 0 };
    let directory = if directory + name.len() <= MAX_PATH { directory } else { 0 };
    directory + path[directory..].iter_mut().zip(name).map(|(to, from)| *to = *from).count()
}

impl Module {
    pub fn path(&self) -> &[u8] {
        &self.path[..self.path_length]
    }

    /// Empty if it has none.
    pub fn build_id(&self) -> &[u8] {
        &self.build_id[..self.build_id_length]
    }

    /// Where a real address lies in the file's own numbering.
    pub fn offset_of(&self, address: usize) -> usize {
        (address + self.tag).wrapping_sub(self.bias)
    }

    fn is(&self, object: &Loaded) -> bool {
        self.bias.wrapping_sub(self.tag) == object.bias
            && self.path().ends_with(object.name)
            && self.build_id() == build_id_of(object)
    }

    #[inline(never)]
    pub(super) fn is_loaded_at(&self, address: usize) -> bool {
        loader::find_unloadable(address).is_some_and(|object| self.is(&object))
    }
}
