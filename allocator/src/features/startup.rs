//! The constructor. Allocation works before it has run; it adds what needs libc or the environment.

use core::ffi::{c_char, c_int};

use crate::features::{entry, plan, sites};
use crate::front::fork;
use crate::front::reclaim::background;
use crate::os;
use crate::os::lock::Lock;
use crate::os::settings;

/// The priority puts it before a program's own constructors when it is linked in. The shared library
/// is marked to start before all others, so that our fork handler is the last to prepare.
#[used]
#[unsafe(link_section = ".init_array.00099")]
pub static CONSTRUCTOR: extern "C" fn(c_int, *const *const c_char, *const *const c_char) = start;

extern "C" fn start(_: c_int, _: *const *const c_char, variables: *const *const c_char) {
    os::platform::check();
    // SAFETY: glibc passes the environment to constructors.
    unsafe { os::environment::remember(variables) };
    settings::read_environment();
    crate::features::published::start();
    sites::start();
    background::read_environment();
    os::enable_barriers();
    entry::start();
    fork::register_handlers::<AllFeatures>();
    plan::start();
    #[cfg(feature = "fragtool")]
    crate::features::inspect::start();
    background::start();
}

struct AllFeatures;

impl fork::Features for AllFeatures {
    fn locks() -> impl Iterator<Item = &'static Lock> {
        entry::locks()
    }

    fn in_child() {
        entry::after_fork();
        #[cfg(feature = "fragtool")]
        crate::features::inspect::after_fork();
    }
}
