//! WebSocket sessions: what is bought, how its use is counted, and how frames are read to count it.

mod config;
pub mod frame;
mod meter;
mod reader;
mod tariff;
mod terms;
#[cfg(test)]
mod tests;
mod upstream_headers;

pub use self::config::SessionsConfig;
pub use self::meter::{FRAME_BYTES_MIN, Limit, Meter};
pub use self::reader::{Reader, Stop};
pub use self::tariff::Tariff;
pub use self::terms::{MEGABYTES_MAX, MINUTES_MAX, Model, Quota, Rates, Terms};
pub use self::upstream_headers::{is_handshake_header, upstream_headers};

/// Bytes in what is sold as a megabyte.
pub const MEGABYTE: u64 = 1 << 20;
