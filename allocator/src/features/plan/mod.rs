//! `DFWMALLOC_PLAN`: the call sites that a plan lists allocate from **pools**, away from the short-lived blocks
//! among which they would pin pages. A pool is a private arena.
//!
//! The size classes of the plan are diverted from the fast path of `malloc`. Their allocations come here, where the
//! call stack is held against the `tree` of sites. One that matches none takes the slot that it would have had.

mod file;
mod tree;

use core::ffi::CStr;
use core::sync::atomic::Ordering::Relaxed;
use core::sync::atomic::{AtomicBool, AtomicUsize};

use dfwmalloc_protocol::plan::{MAX_POOLS, Plan};

use crate::base::address::arena_of;
use crate::base::field::Link;
use crate::base::size_class::SizeClass;
use crate::features::backtrace::unwind::Registers;
use crate::features::backtrace::{self, loader, rules};
use crate::features::private::Handle;
use crate::features::{detour, entry};
use crate::front::heap;
use crate::front::reclaim::{self, Call};
use crate::os::probe::jump_with_frame;
use crate::os::{self, environment, log, tls};
use crate::store::arena::{Arena, registry};
use crate::thread::gate;
use file::Refusal;
use tree::Tree;

/// While a library of the plan has not been seen, one in so many refills looks for it.
const REFILLS_FOR_EACH_LOOK: usize = 16;

/// The plan that is being followed.
static CURRENT: Link<Followed> = Link::none();

#[repr(C)]
struct Followed {
    plan: Plan<'static>,
    pools: [Option<&'static Arena>; MAX_POOLS],
    awaits_libraries: AtomicBool,
    has_ended: AtomicBool,
    refills: AtomicUsize,
    /// The newest module at the last look.
    checked_up_to: AtomicUsize,
    tree: Tree,
}

/// Follows the plan that the environment names, or says why not.
pub fn start() {
    let Some(path) = environment::variable("DFWMALLOC_PLAN").filter(|path| !path.is_empty()) else { return };
    // SAFETY: a variable's value is followed by a zero.
    match prepare(unsafe { CStr::from_ptr(path.as_ptr().cast()) }) {
        Ok(followed) => {
            CURRENT.set(Some(followed));
            detour::divert(|class| followed.tree.classes.has(class));
        }
        Err(refusal) => refuse(refusal),
    }
}

#[inline(always)]
pub fn is_followed() -> bool {
    CURRENT.get().is_some()
}

fn refuse(refusal: Refusal) {
    log::message(format_args!("process {} ignores DFWMALLOC_PLAN: {refusal}", os::process_id()));
}

fn prepare(path: &CStr) -> Result<&'static Followed, Refusal> {
    let plan = file::read(path)?;
    let has_libraries = file::check_at_start(plan)?;
    loader::start();
    // The debug heap asks for other sizes than the program, and a linked copy's frames lie among the program's.
    let own = rules::find(prepare as *const () as usize, &mut None).map(|(_, module)| module);
    let own = own.filter(|it| it.is_allocator && !entry::KEEPS_RECORDS).ok_or(Refusal::WrongAllocator)?;
    let room = os::map_metadata(size_of::<Followed>()).ok_or(Refusal::NoMemory)? as *mut Followed;
    // SAFETY: fresh memory that is never unmapped. Zeros are valid for all fields but the one that is written.
    let followed = unsafe {
        (&raw mut (*room).plan).write(plan);
        &mut *room
    };
    for site in plan.sites() {
        let pool = &mut followed.pools[site.pool];
        *pool = Some(
            pool.or_else(|| registry::arena(arena_of(Handle::new()?.address()))).ok_or(Refusal::NoMemory)?,
        );
    }
    followed.awaits_libraries = AtomicBool::new(!has_libraries);
    followed.tree.own_code = own.start..own.end;
    let followed = &*followed;
    followed.tree.fill(plan);
    Ok(followed)
}

/// Serves an allocation of a diverted class. It goes on with the registers as its caller left them, so if every call
/// since the program's was a jump, there is no frame of ours to unwind.
#[unsafe(naked)]
pub extern "C" fn allocate(size: usize, align: usize, zeroed: bool, class: SizeClass) -> *mut u8 {
    jump_with_frame!(allocate_for_caller)
}

extern "C" fn allocate_for_caller(
    size: usize,
    align: usize,
    zeroed: bool,
    class: SizeClass,
    return_address: &usize,
    bp: usize,
) -> *mut u8 {
    if CURRENT.get().is_some_and(|followed| followed.tree.may_begin_at(*return_address)) {
        return allocate_by_call_stack(size, align, zeroed, class, return_address, bp);
    }
    allocate_as_usual(size, align, zeroed, class)
}

#[inline(never)]
extern "C" fn allocate_by_call_stack(
    size: usize,
    align: usize,
    zeroed: bool,
    class: SizeClass,
    return_address: &usize,
    bp: usize,
) -> *mut u8 {
    let sp = core::ptr::from_ref(return_address) as usize + size_of::<usize>();
    match take_from_pool(class, Registers { ip: *return_address, sp, bp }) {
        // SAFETY: the slot has just been taken for that size.
        Some(entry) => unsafe { heap::hand_out(entry, size, zeroed) },
        None => allocate_as_usual(size, align, zeroed, class),
    }
}

#[inline(always)]
fn allocate_as_usual(size: usize, align: usize, zeroed: bool, class: SizeClass) -> *mut u8 {
    match tls::cache().pop(class) {
        // SAFETY: the slot has just been taken for that size.
        Some(entry) => unsafe { heap::hand_out(entry, size, zeroed) },
        None => refill(size, align, zeroed),
    }
}

#[inline(never)]
extern "C" fn refill(size: usize, align: usize, zeroed: bool) -> *mut u8 {
    CURRENT.get().filter(|it| it.awaits_libraries.load(Relaxed)).inspect(|it| it.look_for_libraries());
    heap::allocate_from_heap(None, size, align, zeroed)
}

/// Takes a slot, as an entry, if the call stack belongs to a pool and that can serve now.
#[inline(always)]
pub fn take_from_pool(class: SizeClass, at: Registers) -> Option<usize> {
    #[inline(never)]
    fn take(pool: &'static Arena, class: SizeClass) -> Option<usize> {
        let _pass = gate::enter().ok()?;
        // Without a tick, a thread that allocates only here would never give memory back.
        tls::cache().thread().inspect(|thread| reclaim::tick_if_due(thread, Call::Allocate));
        pool.serve(|locked| locked.blocks().take_one(class))
    }
    let followed = CURRENT.get()?;
    take(followed.pools[followed.tree.pool_for(class, at, &followed.plan)?]?, class)
}

impl Followed {
    /// Ends the plan if a library that came by `dlopen` turns out to be another build.
    #[cold]
    fn look_for_libraries(&self) {
        if !self.refills.fetch_add(1, Relaxed).is_multiple_of(REFILLS_FOR_EACH_LOOK) {
            return;
        }
        let newest = || backtrace::modules::NEWEST.load(Relaxed);
        backtrace::capture(&mut [0; backtrace::MAX_FRAMES]);
        if self.checked_up_to.swap(newest(), Relaxed) == newest() {
            return;
        }
        match file::check_later(self.plan) {
            Ok(has_all) => self.awaits_libraries.store(!has_all, Relaxed),
            Err(refusal) if !self.has_ended.swap(true, Relaxed) => {
                CURRENT.set(None);
                detour::divert(|_| false);
                refuse(refusal);
            }
            Err(_) => {}
        }
    }
}
