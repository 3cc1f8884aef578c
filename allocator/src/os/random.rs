//! The kernel's random numbers.

use super::{precise_microseconds, syscall};

/// Fills `bytes` from the kernel's generator, and returns whether it could.
pub fn random_bytes(bytes: &mut [u8], may_block: bool) -> bool {
    let flags = if may_block { 0 } else { libc::GRND_NONBLOCK as usize };
    loop {
        // SAFETY: the kernel writes at most `bytes.len()` bytes.
        match unsafe { syscall(libc::SYS_getrandom, [bytes.as_mut_ptr() as usize, bytes.len(), flags]) } {
            Err(libc::EINTR) => {}
            result => return result == Ok(bytes.len()),
        }
    }
}

/// A random number for placing heaps. Without `getrandom` it inherits the randomness of the thread stack's address.
pub fn random_word() -> usize {
    let mut bytes = [0; 8];
    if random_bytes(&mut bytes, false) {
        return usize::from_ne_bytes(bytes);
    }
    (bytes.as_ptr() as usize ^ precise_microseconds() as usize).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 16
}
