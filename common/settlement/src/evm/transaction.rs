//! One of our own transactions, as it is journaled, and what we bid for it.

use alloy::consensus::crypto::secp256k1::sign_message;
use alloy::consensus::{SignableTransaction as _, TxEip1559};
use alloy::eips::eip2718::Encodable2718 as _;
use alloy::primitives::{Address, B256};
use serde::{Deserialize, Serialize};
use tollmesh_core::digest::Digest;
use tollmesh_core::time::Timestamp;

use super::trace::Expected;

/// While a chain stands still, outbidding ourselves buys nothing; this is where it stops.
const MARKET_TIPS_MAX: u128 = 4;

/// A call to get mined.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct TransactionRequest {
    pub id: Digest,
    pub to: [u8; 20],
    pub data: Vec<u8>,
    pub gas: u64,
    pub expected: Expected,
    /// How long the record that it landed is kept.
    pub keep_until: Timestamp,
}

/// In wei per unit of gas.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct FeeBid {
    pub max_fee: u128,
    pub tip: u128,
}

impl FeeBid {
    /// Good for several blocks of rising fees. `None` if even the next one costs more than `cap`.
    pub fn market(base_fee: u128, tip: u128, cap: u128) -> Option<Self> {
        let tip = tip.max(1);
        let max_fee = base_fee.saturating_mul(2).saturating_add(tip).min(cap);
        (base_fee < cap).then_some(Self { max_fee, tip: tip.min(max_fee) })
    }

    /// A bid that nodes take in place of this one, for which both parts must rise by a tenth.
    pub fn raised(self, market: Self, cap: u128) -> Option<Self> {
        let raise = |part: u128| part + part / 4 + 1;
        let max_fee = raise(self.max_fee).max(market.max_fee);
        let raised = Self { max_fee, tip: raise(self.tip).max(market.tip).min(max_fee) };
        let may_help = market.max_fee > self.max_fee || self.tip < market.tip * MARKET_TIPS_MAX;
        (may_help && max_fee <= cap).then_some(raised)
    }
}

/// A job under an account nonce, with every version of it that may have left.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Transaction {
    pub job: TransactionRequest,
    pub chain_id: u64,
    pub sender: [u8; 20],
    pub nonce: u64,
    pub bid: FeeBid,
    pub hashes: Vec<[u8; 32]>,
    /// The newest version.
    pub raw: Vec<u8>,
    pub signed_at: Timestamp,
}

#[derive(Clone, Copy)]
pub(super) struct Signer {
    pub chain_id: u64,
    pub address: Address,
    pub secret: B256,
}

impl Signer {
    /// `hashes` are those of earlier versions.
    pub fn sign(
        &self,
        job: TransactionRequest,
        nonce: u64,
        bid: FeeBid,
        mut hashes: Vec<[u8; 32]>,
    ) -> Transaction {
        let unsigned = TxEip1559 {
            chain_id: self.chain_id,
            nonce,
            gas_limit: job.gas,
            max_fee_per_gas: bid.max_fee,
            max_priority_fee_per_gas: bid.tip,
            to: Address::from(job.to).into(),
            input: job.data.clone().into(),
            ..TxEip1559::default()
        };
        let signature =
            sign_message(self.secret, unsigned.signature_hash()).expect("keys are checked as they are read");
        let signed = unsigned.into_signed(signature);
        hashes.push(signed.hash().0);
        let (chain_id, sender, raw) = (self.chain_id, self.address.into(), signed.encoded_2718());
        Transaction { job, chain_id, sender, nonce, bid, hashes, raw, signed_at: Timestamp::now() }
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn raising_a_bid_replaces_the_old_one_stays_under_the_cap_and_ends() {
        let mut rng = StdRng::seed_from_u64(3);
        for _ in 0..2000 {
            let cap = rng.random_range(1u128 << 30..1 << 40);
            let mut market =
                || FeeBid::market(rng.random_range(0..1 << 30), rng.random_range(0..1 << 30), cap).unwrap();
            let (mut bid, later) = (market(), market());
            let mut raises = 0;
            while let Some(raised) = bid.raised(later, cap) {
                assert!(
                    raised.max_fee * 10 >= bid.max_fee * 11 && raised.tip * 10 >= bid.tip * 11,
                    "{bid:?} {raised:?}"
                );
                assert!(raised.tip <= raised.max_fee && raised.max_fee <= cap);
                (bid, raises) = (raised, raises + 1);
            }
            assert!(raises <= 8, "{raises} raises in a market that stood still");
        }
    }
}
