//! Thread-local state in initial-exec storage, for the reasons in `tls`.

/// Gives a structure, for which all zeros is valid, a copy in each thread and `fn get()`.
macro_rules! per_thread {
    ($state:ty) => {
        /// Only its unique symbol matters.
        static ANCHOR: u8 = 0;

        core::arch::global_asm!(
            ".pushsection .tbss.dfwmalloc,\"awT\",@nobits",
            ".p2align 3",
            ".globl {anchor}.state",
            ".hidden {anchor}.state",
            ".type {anchor}.state,@object",
            ".size {anchor}.state,{size}",
            "{anchor}.state:",
            ".zero {size}",
            ".popsection",
            anchor = sym ANCHOR,
            size = const size_of::<$state>(),
        );

        impl $state {
            /// This thread's copy. It must not be kept beyond the current call into the allocator.
            #[inline(always)]
            fn get() -> &'static Self {
                let offset: usize;
                // SAFETY: the loader has filled in the copy's distance from the thread pointer.
                unsafe {
                    core::arch::asm!("mov {0}, qword ptr [rip + {anchor}.state@GOTTPOFF]", out(reg) offset,
                        anchor = sym ANCHOR, options(pure, nomem, nostack, preserves_flags));
                    &*($crate::os::tls::thread_pointer().wrapping_add(offset) as *const Self)
                }
            }
        }
    };
}

pub(crate) use per_thread;
