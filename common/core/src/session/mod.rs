//! WebSocket sessions: what is bought, how its use is counted, and how frames are read to count it.

mod config;
pub mod frame;
mod meter;
mod reader;
mod terms;
#[cfg(test)]
mod tests;

pub use self::config::SessionsConfig;
pub use self::meter::{Limit, Meter};
pub use self::reader::{Reader, Stop};
pub use self::terms::{MEGABYTES_MAX, MINUTES_MAX, Model, Rates, Terms};

/// Bytes in what is sold as a megabyte.
pub const MEGABYTE: u64 = 1 << 20;
