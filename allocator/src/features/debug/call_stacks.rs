//! The call stacks of allocations and frees, once they are asked for.

use crate::base::field::Field;
use crate::features::backtrace::Frame;
use crate::features::backtrace::store::CallStackId;
use crate::os::log;

const DEPTH: usize = 32;

static RECORDED: Field<bool> = Field::zero();

/// Records call stacks from now on, and returns true because this build can.
pub fn enable() -> bool {
    RECORDED.set(true);
    true
}

pub fn are_recorded() -> bool {
    RECORDED.get()
}

pub fn capture() -> Option<CallStackId> {
    are_recorded().then(CallStackId::of_caller::<DEPTH>)?
}

pub fn frames(call_stack: Option<CallStackId>) -> &'static [usize] {
    call_stack.map_or(&[], CallStackId::frames)
}

pub fn log(call_stack: Option<CallStackId>) {
    for (depth, &address) in frames(call_stack).iter().enumerate() {
        log::message(format_args!("    #{depth} {}", Frame(address)));
    }
}
