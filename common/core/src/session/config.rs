//! The `[sessions]` table.

use std::time::Duration;

use serde::Deserialize;

use super::{MEGABYTE, Model, Rates};
use crate::money::Usd;
use crate::setting;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SessionsConfig {
    /// If it is false, no session is sold or opened.
    pub enabled: bool,
    pub hybrid_minute_price: Usd,
    pub hybrid_megabyte_price: Usd,
    pub time_minute_price: Usd,
    pub data_megabyte_price: Usd,
    /// Sessions open at once. One past it replaces an idle one, or gets 503 with nothing charged and no token spent.
    pub open: usize,
    /// Bytes in a message from a client or a relay's upstream; past it, the session closes with 1009.
    #[serde(deserialize_with = "setting::size")]
    pub message_size: u64,
    /// Bytes that all sessions hold, beyond a small allowance each, for messages that are not whole or
    /// not read yet. Past it a reply becomes `fetch_failed`, and any other message closes with 1013.
    #[serde(deserialize_with = "setting::size")]
    pub buffer_size: u64,
    /// Requests that one session runs at once. Its next message is read when one has ended.
    pub requests_in_flight: usize,
    /// Requests that one session starts, with a burst of two seconds' worth; 0 turns it off.
    pub requests_per_second: u32,
    /// A peer that is silent for this long is pinged, and dropped if it stays silent for as long again.
    #[serde(deserialize_with = "setting::duration")]
    pub ping_interval: Duration,
}

impl Default for SessionsConfig {
    fn default() -> Self {
        Self {
            enabled: true,
            hybrid_minute_price: Usd::micros(500),
            hybrid_megabyte_price: Usd::micros(100),
            time_minute_price: Usd::micros(1000),
            data_megabyte_price: Usd::micros(120),
            open: 10_000,
            message_size: 32 * MEGABYTE,
            buffer_size: 512 * MEGABYTE,
            requests_in_flight: 64,
            requests_per_second: 200,
            ping_interval: Duration::from_secs(30),
        }
    }
}

impl SessionsConfig {
    pub fn rates(&self, model: Model) -> Rates {
        let (minute, megabyte) = match model {
            Model::Hybrid => (self.hybrid_minute_price, self.hybrid_megabyte_price),
            Model::Time => (self.time_minute_price, Usd::ZERO),
            Model::Data => (Usd::ZERO, self.data_megabyte_price),
        };
        Rates { minute, megabyte }
    }

    /// The first key whose value cannot work, and what was expected of it.
    pub fn fault(&self) -> Option<(&'static str, &'static str)> {
        let zeros = [
            ("hybrid_minute_price", self.hybrid_minute_price == Usd::ZERO),
            ("hybrid_megabyte_price", self.hybrid_megabyte_price == Usd::ZERO),
            ("time_minute_price", self.time_minute_price == Usd::ZERO),
            ("data_megabyte_price", self.data_megabyte_price == Usd::ZERO),
            ("open", self.open == 0),
            ("message_size", self.message_size == 0),
            ("buffer_size", self.buffer_size == 0),
            ("requests_in_flight", self.requests_in_flight == 0),
        ];
        let zero = zeros.into_iter().find(|(_, is_zero)| *is_zero);
        zero.map(|(key, _)| (key, "expected more than 0"))
            .or((self.message_size > 1024 * MEGABYTE).then_some(("message_size", "expected at most 1GiB")))
    }
}
