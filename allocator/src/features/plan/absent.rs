//! Stands in for `plan` in a build that cannot take call stacks.

use crate::os::{self, environment, log};

pub fn start() {
    if environment::variable("DFWMALLOC_PLAN").is_some_and(|path| !path.is_empty()) {
        let process = os::process_id();
        log::message(format_args!(
            "process {process} ignores DFWMALLOC_PLAN: it needs libdfwmalloc-fragtool.so"
        ));
    }
}
