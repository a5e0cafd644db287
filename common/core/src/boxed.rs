//! Boxing a future without copying it.

use std::pin::Pin;

/// The same as `Box::pin(make())`, for a path that every request takes.
///
/// A future has room for all that it will ever hold, which is kilobytes, and `Box::pin` copies that from the stack.
/// Here the memory comes first, so the compiler writes only the future's arguments into it.
#[inline(always)]
pub fn boxed<F: Future>(make: impl FnOnce() -> F) -> Pin<Box<F>> {
    let place = Box::new_uninit();
    Box::into_pin(Box::write(place, make()))
}
