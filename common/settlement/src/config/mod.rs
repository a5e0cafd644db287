//! The `[payments]` table: `file` reads it, and `plan` checks it and fills in the defaults.

mod file;
mod placeholder;
mod plan;
mod schemes;
#[cfg(test)]
mod tests;

pub use self::file::{ConfigError, PaymentsConfig};
pub(crate) use self::placeholder::constant_address;
pub(crate) use self::plan::{ChainPlan, FacilitatorPlan, Mode, RailPlan};
pub(crate) use self::schemes::SchemesPlan;
