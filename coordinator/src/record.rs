//! What the journal keeps of a node.
//!
//! A record is JSON in the table `nodes.registry`, and also the terms of the run that pays for a join.
//! Later versions read it, so a field may be added, with a default, and none may change.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tollmesh_core::node::NodeId;
use tollmesh_core::time::Timestamp;
use tollmesh_link::{PublicKey, Rewards};
use tollmesh_store::{Edit, JournalError};

/// The lowest benchmark score with which a node may join.
pub const PASS_MARK: u8 = 60;

pub const TABLE: &str = "nodes.registry";

/// What a node says of itself when it joins.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct JoinRequest {
    pub key: PublicKey,
    pub ipv6: Ipv6Addr,
    pub ipv4: Option<Ipv4Addr>,
    pub port: u16,
    pub test_endpoint: String,
    pub contact: String,
    pub region: Option<String>,
    pub rewards: Rewards,
}

impl JoinRequest {
    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        [Some(self.ipv6.into()), self.ipv4.map(IpAddr::from)].into_iter().flatten()
    }
}

/// What its coordinator found.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct BenchmarkResult {
    pub score: u8,
    pub fetch_millis: u32,
    pub hashes_per_second: u64,
    /// Those of its addresses on which it answered.
    pub answered_on: Vec<IpAddr>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Heartbeat {
    pub at: Timestamp,
    pub rps: Option<serde_json::Number>,
    pub p95_ms: Option<serde_json::Number>,
    pub version: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub form: JoinRequest,
    pub findings: BenchmarkResult,
    pub price_usd: u32,
    /// The share at which it joined. Release 1 recorded none, so the first start after it does.
    #[serde(default)]
    pub earnings_percent: Option<u64>,
    pub created_at: Timestamp,
    pub updated_at: Timestamp,
    pub heartbeat: Heartbeat,
    /// By the node's own clock. A signed call that is no later is a replay.
    pub last_signed_at: Timestamp,
    pub trusted: bool,
    /// It left or was removed, and is kept so that it is paid what it earned.
    pub departed: bool,
}

impl Record {
    pub fn new(
        form: JoinRequest,
        findings: BenchmarkResult,
        price_usd: u32,
        percent: u64,
        now: Timestamp,
    ) -> Self {
        Self {
            form,
            findings,
            price_usd,
            earnings_percent: Some(percent),
            created_at: now,
            updated_at: now,
            heartbeat: Heartbeat { at: now, ..Heartbeat::default() },
            last_signed_at: Timestamp::default(),
            trusted: false,
            departed: false,
        }
    }

    pub fn read(bytes: &[u8]) -> Result<Self, JournalError> {
        serde_json::from_slice(bytes)
            .map_err(|error| JournalError::Damaged(format!("a node's record cannot be read: {error}")))
    }

    pub fn bytes(&self) -> Bytes {
        serde_json::to_vec(self).expect("a record is JSON").into()
    }

    pub fn edit(&self) -> Edit {
        Edit::put(TABLE, self.id().0, self.bytes()).announced()
    }

    pub fn id(&self) -> NodeId {
        self.form.key.node_id()
    }

    /// Whether the world knows this address already, because the node answered on it.
    pub fn is_public(&self, address: impl Into<IpAddr>) -> bool {
        self.findings.answered_on.contains(&address.into())
    }

    /// Until it has missed two heartbeats, the second by more than a tenth of the interval.
    pub fn is_alive(&self, interval: Duration, now: Timestamp) -> bool {
        now.since(self.heartbeat.at) <= interval * 2 + interval / 10
    }

    /// Whether it has a prior claim to `other`'s IPv6 address. One machine can hold many loopback nodes.
    pub fn holds_address_of(&self, other: &JoinRequest) -> bool {
        self.findings.answered_on.contains(&other.ipv6.into())
            && (!other.ipv6.is_loopback() || self.form.port == other.port)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// As version 0.1 wrote it.
    const STORED: &str = r#"{"form":{"key":{"algorithm":"ed25519","bytes":[1,2]},"ipv6":"::1","ipv4":null,
        "port":8080,"test_endpoint":"http://[::1]:8080/health","contact":"c","region":"eu",
        "rewards":{"evm":"e","solana":"s","icp":null}},
        "findings":{"score":90,"fetch_millis":4,"hashes_per_second":5,"answered_on":["::1"]},
        "price_usd":100,"created_at":1,"updated_at":2,"heartbeat":{"at":1000,"rps":1.5,"p95_ms":2,"version":"1"},
        "last_signed_at":3,"trusted":false,"departed":false}"#;

    pub fn sample() -> Record {
        Record::read(STORED.as_bytes()).unwrap()
    }

    #[test]
    fn a_stored_record_keeps_its_id() {
        assert_eq!(sample().id().to_string(), "8789579b50e4");
    }

    #[test]
    fn one_missed_heartbeat_is_forgiven_and_two_are_not() {
        let is_alive = |seconds: u64| {
            sample().is_alive(Duration::from_secs(300), Timestamp::from_millis(1000 + seconds * 1000))
        };
        assert!(is_alive(0) && is_alive(301) && is_alive(605) && !is_alive(631));
    }

    #[test]
    fn only_an_address_that_was_answered_on_is_held() {
        let mut record = sample();
        let mut other = JoinRequest { port: 9, ..record.form.clone() };
        assert!(record.holds_address_of(&record.form) && !record.holds_address_of(&other));
        other.ipv6 = "2606:4700::1".parse().unwrap();
        record.form.ipv6 = other.ipv6;
        assert!(!record.holds_address_of(&other));
        record.findings.answered_on = vec![other.ipv6.into()];
        assert!(record.holds_address_of(&other));
    }
}
