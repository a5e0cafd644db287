//! The steps of a benchmark: work that a coordinator can check, signed by both sides.

use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};
use tollmesh_core::digest::{Digest, Hasher};

use crate::key::{PublicKey, SecretKey};
use crate::message::{MalformedMessage, decode, encode};
use crate::rewards::Rewards;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Task {
    /// Only shows that the key's holder is there. The result is the seed.
    Sign,
    /// The result is [`hash_chain`].
    Hash { rounds: u32 },
    /// The result is the [`payload_digest`] of the coordinator's `/node/payload/<seed>`.
    Fetch,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Benchmark {
    pub task: Task,
    pub seed: Digest,
    /// Those of the join. A node solves a trial only if they are its own, so a stranger cannot
    /// register it and take its earnings.
    pub rewards: Rewards,
}

#[derive(Serialize, Deserialize)]
pub enum BenchmarkAnswer {
    Solved { result: Digest, signature: Vec<u8> },
    Refused(String),
}

impl Benchmark {
    pub fn seal(&self, coordinator: &SecretKey) -> Vec<u8> {
        encode(&(self, coordinator.sign(self.digest("trial").finish())))
    }

    pub fn open(message: &[u8], coordinator: &PublicKey) -> Result<Self, MalformedMessage> {
        let (benchmark, signature): (Self, Vec<u8>) = decode(message)?;
        let is_signed = coordinator.verifies(benchmark.digest("trial").finish(), &signature);
        is_signed.then_some(benchmark).ok_or(MalformedMessage("it works for another coordinator"))
    }

    pub fn solve(&self, result: Digest, node: &SecretKey) -> BenchmarkAnswer {
        BenchmarkAnswer::Solved {
            result,
            signature: node.sign(self.digest("solution").part(result.0).finish()),
        }
    }

    /// The result that `node` signed, right or wrong.
    pub fn result(&self, message: &[u8], node: &PublicKey) -> Result<Digest, String> {
        match decode(message) {
            Ok(BenchmarkAnswer::Solved { result, signature })
                if node.verifies(self.digest("solution").part(result.0).finish(), &signature) =>
            {
                Ok(result)
            }
            Ok(BenchmarkAnswer::Refused(why)) => Err(format!("the node refused: {why:.300}")),
            _ => Err("the answer is not signed with the key that is being registered".into()),
        }
    }

    fn digest(&self, purpose: &str) -> Hasher {
        let mut hasher = Hasher::new(purpose);
        hasher.part(encode(self));
        hasher
    }
}

/// SHA-256 of the seed, and of that, and so on. It cannot be done in parallel or in advance.
pub fn hash_chain(seed: Digest, rounds: u32) -> Digest {
    let (mut link, mut hasher) = (seed.0.into(), Sha256::new());
    for _ in 0..rounds {
        hasher.update(link);
        hasher.finalize_into_reset(&mut link);
    }
    Digest(link.into())
}

pub fn payload_digest(payload: &[u8]) -> Digest {
    Digest(Sha256::digest(payload).into())
}
