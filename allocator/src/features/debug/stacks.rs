//! The stacks of allocations and frees, once they are asked for.

use crate::base::field::Field;
use crate::features::backtrace::Frame;
use crate::features::backtrace::store::StackId;
use crate::os::log;

const DEPTH: usize = 32;

static RECORDED: Field<bool> = Field::zero();

/// Records stacks from now on, and returns true because this build can.
pub fn enable() -> bool {
    RECORDED.set(true);
    true
}

pub fn are_recorded() -> bool {
    RECORDED.get()
}

pub fn capture() -> Option<StackId> {
    are_recorded().then(StackId::of_caller::<DEPTH>)?
}

pub fn frames(stack: Option<StackId>) -> &'static [usize] {
    stack.map_or(&[], StackId::frames)
}

pub fn log(stack: Option<StackId>) {
    for (depth, &address) in frames(stack).iter().enumerate() {
        log::message(format_args!("    #{depth} {}", Frame(address)));
    }
}
