//! The time by which a store's runs and replies expire. It never goes back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::Instant;
use tollmesh_core::time::Timestamp;

pub struct Clock {
    /// It is tokio's, so that a simulation can pause it.
    started: Instant,
    /// What the time was at `started`, in milliseconds, as far as is known.
    origin: AtomicU64,
    follows_system: bool,
}

impl Clock {
    /// Follows the system's clock. If that is set back, this one goes on at nine tenths of its speed until the
    /// system's has caught up. Otherwise a reply from before the step would answer a write from after it.
    pub fn system() -> Self {
        Self { follows_system: true, ..Self::starting_at(Timestamp::now()) }
    }

    /// Ignores the system's clock. It is for following a database's, and for simulations.
    pub fn starting_at(now: Timestamp) -> Self {
        Self { started: Instant::now(), origin: now.millis().into(), follows_system: false }
    }

    pub fn now(&self) -> Timestamp {
        let own = Timestamp::from_millis(self.origin.load(Relaxed)) + self.elapsed();
        if self.follows_system { own.max(Timestamp::now()) } else { own }
    }

    fn elapsed(&self) -> Duration {
        let elapsed = self.started.elapsed();
        if self.follows_system { elapsed - elapsed / 10 } else { elapsed }
    }

    fn origin_for(&self, now: Timestamp) -> u64 {
        now.millis().saturating_sub(self.elapsed().as_millis() as u64)
    }

    /// Makes sure that it never again reads less than `now`.
    pub(crate) fn advance_to(&self, now: Timestamp) {
        self.origin.fetch_max(self.origin_for(now), Relaxed);
    }

    /// Takes the time of the clock that it follows.
    pub(crate) fn set(&self, now: Timestamp) {
        self.origin.store(self.origin_for(now), Relaxed);
    }
}
