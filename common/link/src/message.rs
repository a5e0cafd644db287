//! What a coordinator and its nodes say to each other, and what each signs.
//!
//! Messages are in postcard's encoding, so a change to any type here needs a new [`PROTOCOL`].

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::hosts::Hosts;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::time::Timestamp;

use crate::key::{PublicKey, SecretKey};

/// The value of `Upgrade` that opens a link.
pub const PROTOCOL: &str = "tollmesh-link/1";
/// Carries `<milliseconds since 1970>.<signature in hex>` on a node's heartbeat or leave.
pub const SIGNATURE_HEADER: &str = "x-node-signature";

/// A message that breaks the protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct MalformedMessage(pub &'static str);

pub fn encode(message: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(message, Vec::with_capacity(256)).expect("our own types can be written to memory")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, MalformedMessage> {
    postcard::from_bytes(bytes).map_err(|_| MalformedMessage("its message cannot be read"))
}

/// What a node's operator lets a coordinator ask of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    pub max_jobs: u32,
    pub max_tunnels: u32,
    pub request_size: u64,
    pub reply_size: u64,
    pub hosts: Hosts,
}

impl Terms {
    pub fn allow(&self, outbound: &Outbound) -> bool {
        outbound.body.len() as u64 <= self.request_size && self.hosts.allows(&outbound.target.origin.host)
    }
}

/// A node's first message. Its signature is of a secret of this one TLS session, so it is worth
/// nothing on any other connection.
#[derive(Serialize, Deserialize)]
pub struct Hello {
    key: PublicKey,
    signature: Vec<u8>,
    terms: Terms,
}

impl Hello {
    pub fn new(key: &SecretKey, session: &[u8; 32], terms: Terms) -> Self {
        Self { key: key.public(), signature: key.sign(Self::digest(session)), terms }
    }

    pub fn check(self, session: &[u8; 32]) -> Result<(PublicKey, Terms), MalformedMessage> {
        if !self.key.verifies(Self::digest(session), &self.signature) {
            return Err(MalformedMessage("it does not hold the key that it names"));
        }
        if !self.terms.hosts.is_within_limit() {
            return Err(MalformedMessage("it lists too many hosts"));
        }
        Ok((self.key, self.terms))
    }

    fn digest(session: &[u8; 32]) -> Digest {
        Hasher::new("link hello").part(session).finish()
    }
}

/// A node's call to one of its coordinator's HTTP routes.
pub struct Call<'a> {
    pub coordinator: &'a PublicKey,
    /// `heartbeat` or `leave`.
    pub action: &'a str,
    pub body: &'a [u8],
}

impl Call<'_> {
    /// The value of [`SIGNATURE_HEADER`].
    pub fn sign(&self, key: &SecretKey, now: Timestamp) -> String {
        format!("{}.{}", now.millis(), hex::encode(key.sign(self.digest(now))))
    }

    /// When it was signed, if `key` signed it.
    pub fn signed_at(&self, key: &PublicKey, header: &[u8]) -> Option<Timestamp> {
        let (millis, signature) = str::from_utf8(header).ok()?.trim().split_once('.')?;
        let time = Timestamp::from_millis(millis.parse().ok()?);
        key.verifies(self.digest(time), &hex::decode(signature).ok()?).then_some(time)
    }

    fn digest(&self, time: Timestamp) -> Digest {
        let mut hasher = Hasher::new("node call");
        hasher.part(self.coordinator.bytes()).part(self.action).part(time.millis().to_be_bytes());
        hasher.part(self.body).finish()
    }
}
