//! The count of a session's payload bytes, as they are on the wire, in both directions together.

use super::Stop;

/// A shorter frame counts as this many bytes, since even an empty one is work to carry.
pub const FRAME_BYTES_MIN: u64 = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Time,
    Data,
    /// Its key has no more money, or has reached its limit.
    Funds,
    /// Its key has been deleted, or its balance closed.
    Key,
}

impl Limit {
    pub const ALL: [Self; 4] = [Self::Time, Self::Data, Self::Funds, Self::Key];

    /// The reason in the close frame, and in `session_expired`.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Time => "time_limit_reached",
            Self::Data => "data_limit_reached",
            Self::Funds => "insufficient_funds",
            Self::Key => "key_revoked",
        }
    }
}

pub struct Meter {
    used: u64,
    left: u64,
    /// What was last refused.
    wanted: u64,
    /// It has been given more than it began with, so it may be again.
    is_renewable: bool,
}

impl Meter {
    pub fn new(bought: u64) -> Self {
        Self { used: 0, left: bought, wanted: 0, is_renewable: false }
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    /// Allows `bytes` in all, with those that are used.
    pub fn allow(&mut self, bytes: u64) {
        (self.left, self.is_renewable) = (bytes.saturating_sub(self.used), true);
    }

    pub(super) fn is_renewable(&self) -> bool {
        self.is_renewable
    }

    /// How many bytes must be left for what was last refused to pass. It is told once.
    pub fn take_wanted(&mut self) -> Option<u64> {
        Some(std::mem::take(&mut self.wanted)).filter(|wanted| *wanted > 0)
    }

    pub fn afford(&mut self, bytes: u64) -> Result<(), Stop> {
        if bytes <= self.left {
            return Ok(());
        }
        self.wanted = bytes;
        Err(Stop::OutOfData)
    }

    /// All of `bytes` or none.
    pub fn spend(&mut self, bytes: u64) -> Result<(), Stop> {
        self.afford(bytes)?;
        (self.used, self.left) = (self.used + bytes, self.left - bytes);
        Ok(())
    }

    /// For bytes that have moved already. They count as far as any are left.
    pub fn spend_up_to(&mut self, bytes: u64) {
        let _ = self.spend(bytes.min(self.left));
    }
}
