//! Metadata fields with one writer at a time, and readers that take no lock.

use core::sync::atomic::{AtomicBool, AtomicU8, AtomicU16, AtomicU32, AtomicU64, AtomicUsize, Ordering};

/// A value that is written under a lock, or by one thread, and that the walker may read at any moment.
///
/// Each store is a release and each load an acquire, so readers see writes in the order of the code.
/// On x86-64 both are plain moves.
#[repr(transparent)]
pub struct Field<T: Plain>(T::Atomic);

/// A type with an atomic twin.
pub trait Plain: Copy {
    type Atomic;
    const ZERO: Self::Atomic;
    fn load(atomic: &Self::Atomic) -> Self;
    fn store(self, atomic: &Self::Atomic);
}

macro_rules! plain {
    ($($plain:ty: $atomic:ty = $zero:literal),*) => {$(
        impl Plain for $plain {
            type Atomic = $atomic;
            const ZERO: $atomic = <$atomic>::new($zero);
            #[inline(always)]
            fn load(atomic: &$atomic) -> Self {
                atomic.load(Ordering::Acquire)
            }
            #[inline(always)]
            fn store(self, atomic: &$atomic) {
                atomic.store(self, Ordering::Release);
            }
        }
    )*};
}
plain!(bool: AtomicBool = false, u8: AtomicU8 = 0, u16: AtomicU16 = 0, u32: AtomicU32 = 0);
plain!(u64: AtomicU64 = 0, usize: AtomicUsize = 0);

impl<T: Plain> Field<T> {
    pub const fn zero() -> Self {
        Self(T::ZERO)
    }

    #[inline(always)]
    pub fn get(&self) -> T {
        T::load(&self.0)
    }

    #[inline(always)]
    pub fn set(&self, value: T) {
        value.store(&self.0);
    }

    /// Not atomic as a whole: only the writer calls this.
    #[inline(always)]
    pub fn update(&self, change: impl FnOnce(T) -> T) {
        self.set(change(self.get()));
    }
}

impl Field<usize> {
    #[inline(always)]
    pub fn add(&self, amount: usize) {
        self.update(|value| value + amount);
    }

    #[inline(always)]
    pub fn subtract(&self, amount: usize) {
        self.update(|value| value - amount);
    }
}

/// A reference to something that is never unmapped, or none. It is written like a [`Field`].
#[repr(transparent)]
pub struct Link<T>(Field<usize>, core::marker::PhantomData<fn() -> T>);

impl<T> Link<T> {
    pub const fn none() -> Self {
        Self(Field::zero(), core::marker::PhantomData)
    }

    #[inline(always)]
    pub fn get(&self) -> Option<&'static T> {
        // SAFETY: only `set` stores here, and it takes a static reference.
        unsafe { (self.0.get() as *const T).as_ref() }
    }

    #[inline(always)]
    pub fn set(&self, target: Option<&'static T>) {
        self.0.set(target.map_or(0, |target| target as *const T as usize));
    }
}
