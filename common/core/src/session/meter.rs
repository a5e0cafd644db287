//! The count of a session's payload bytes, in both directions together.

use super::Stop;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    Time,
    Data,
}

impl Limit {
    /// The `reason` in `session_expired`.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Time => "time_limit_reached",
            Self::Data => "data_limit_reached",
        }
    }
}

pub struct Meter {
    used: u64,
    left: u64,
}

impl Meter {
    pub fn new(bought: u64) -> Self {
        Self { used: 0, left: bought }
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    pub fn left(&self) -> u64 {
        self.left
    }

    pub fn afford(&self, bytes: u64) -> Result<(), Stop> {
        if bytes <= self.left { Ok(()) } else { Err(Stop::OutOfData) }
    }

    /// All of `bytes` or none.
    pub fn spend(&mut self, bytes: u64) -> Result<(), Stop> {
        self.afford(bytes)?;
        (self.used, self.left) = (self.used + bytes, self.left - bytes);
        Ok(())
    }
}
