//! A setting that a reload can change while it is in use.

use std::sync::Arc;

use arc_swap::ArcSwap;

/// Its clones all change together.
#[derive(Debug)]
pub struct Reloadable<T>(Arc<ArcSwap<T>>);

impl<T> Clone for Reloadable<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Reloadable<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(ArcSwap::from_pointee(value)))
    }

    pub fn set(&self, value: T) {
        self.0.store(Arc::new(value));
    }

    pub fn with<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.0.load())
    }

    pub fn share(&self) -> Arc<T> {
        self.0.load_full()
    }
}

impl<T: Copy> Reloadable<T> {
    pub fn get(&self) -> T {
        self.with(|value| *value)
    }
}
