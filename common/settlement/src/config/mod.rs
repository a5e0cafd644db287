//! The `[payments]` table: `file` reads it, and `plan` and `network` check it and fill in the defaults.

mod file;
mod network;
mod placeholder;
mod plan;
mod schemes;
mod table;
#[cfg(test)]
mod tests;

pub use self::file::{ConfigError, PaymentsConfig};
pub(crate) use self::network::{ChainPlan, Mode};
pub(crate) use self::placeholder::constant_address;
pub(crate) use self::plan::RailPlan;
pub(crate) use self::schemes::SchemesPlan;
pub(crate) use self::table::FacilitatorPlan;
