//! The `[limits]` table: a bound on all that grows or waits in a gateway. No caller gets more than
//! [its share](crate::shares) of one that all have in common.

use std::time::Duration;

use serde::Deserialize;

use crate::setting;

const MIB: u64 = 1 << 20;
/// Keying a body recurses once per level, so the setting itself has a ceiling.
pub const JSON_DEPTH_CEILING: usize = 1000;

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    /// Bytes in a request's body; 413 past it.
    #[serde(deserialize_with = "setting::size")]
    pub request_size: u64,
    /// Levels of nesting in a request's JSON; 400 past it.
    pub json_depth: usize,
    /// Bytes in an upstream's reply, decompressed; 502 `reply_too_large` past it.
    #[serde(deserialize_with = "setting::size")]
    pub reply_size: u64,
    /// For a whole upstream exchange, redirects included; 504 past it.
    #[serde(deserialize_with = "setting::duration")]
    pub upstream_timeout: Duration,
    /// For each address, with a burst of two seconds' worth; 429 past it, and 0 turns it off.
    /// 13 replicas behind one address can each make 75 calls a second.
    pub requests_per_second: u32,
    /// Bytes of requests and replies being worked on; 503 past it, before any charge.
    #[serde(deserialize_with = "setting::size")]
    pub in_flight_size: u64,
    /// Bytes in temporary files, for large replies that are still arriving or are read slowly. Past it the oldest
    /// slow download is cut off, and if there is none, new requests get 503.
    #[serde(deserialize_with = "setting::size")]
    pub spool_size: u64,
    /// Bytes that HTTP/2 streams hold, beyond an allowance for each connection; 503 for a new stream past it.
    #[serde(deserialize_with = "setting::size")]
    pub http2_buffer_size: u64,
    /// Bytes of writes' replies in the journal. Past it old replies are dropped, and their repeats get 410.
    #[serde(deserialize_with = "setting::size")]
    pub journal_replies_size: u64,
    /// How long a payment stays tied to its run.
    #[serde(deserialize_with = "setting::duration")]
    pub payment_window: Duration,
    /// Open connections. One past it replaces an idle one, or else is closed at once.
    pub connections: usize,
    /// How long a connection may idle or dawdle before a request's head, and then its body, is whole.
    #[serde(deserialize_with = "setting::duration")]
    pub header_timeout: Duration,
    /// Runs held in memory, at about 250 bytes each; 503 past it, before any charge.
    pub live_runs: usize,
    /// Payments whose outcome is not known yet; 503 past it, before any charge.
    pub pending_payments: usize,
    /// How long a payment stays on record, if it can no longer be used by then. For ever if it is unset.
    #[serde(deserialize_with = "setting::optional_duration")]
    pub payment_history: Option<Duration>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            request_size: 10 * MIB,
            json_depth: 128,
            reply_size: 50 * MIB,
            upstream_timeout: Duration::from_secs(30),
            requests_per_second: 1000,
            in_flight_size: 512 * MIB,
            spool_size: 4096 * MIB,
            http2_buffer_size: 128 * MIB,
            journal_replies_size: 4096 * MIB,
            payment_window: Duration::from_secs(600),
            connections: 20_000,
            header_timeout: Duration::from_secs(30),
            live_runs: 4_000_000,
            pending_payments: 10_000,
            payment_history: None,
        }
    }
}

impl Limits {
    /// The first key whose value cannot work, and what was expected of it.
    pub fn fault(&self) -> Option<(&'static str, String)> {
        let counts = [
            ("request_size", self.request_size),
            ("reply_size", self.reply_size),
            ("in_flight_size", self.in_flight_size),
            ("spool_size", self.spool_size),
            ("http2_buffer_size", self.http2_buffer_size),
            ("journal_replies_size", self.journal_replies_size),
            ("connections", self.connections as u64),
            ("live_runs", self.live_runs as u64),
            ("pending_payments", self.pending_payments as u64),
        ];
        if let Some((key, _)) = counts.into_iter().find(|(_, count)| *count == 0) {
            return Some((key, "expected more than 0".into()));
        }
        if !(2..=JSON_DEPTH_CEILING).contains(&self.json_depth) {
            return Some(("json_depth", format!("expected 2 to {JSON_DEPTH_CEILING}")));
        }
        // One reply is one value in the journal, which holds none of 3 GiB.
        (self.reply_size > 2048 * MIB).then(|| ("reply_size", "expected at most 2GiB".into()))
    }
}
