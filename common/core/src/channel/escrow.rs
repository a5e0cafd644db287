//! What the escrow contract holds and does, whatever chain it is on. The serialised types are part of the stored format.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::Digest;
use crate::money::Amount;
use crate::payment::{Account, Asset, Settlement};

/// What is fixed for a channel's whole life.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChannelTerms {
    pub id: Digest,
    /// Where refunds go. Anyone can open a channel in another's name, so a voucher does not prove this wallet.
    pub payer: Account,
    /// The address whose key signs the vouchers.
    pub signer: String,
    /// How long a payer's own withdrawal takes, and so how long we have to claim.
    pub withdraw_delay: Duration,
    /// The whole configuration, in the contract's encoding.
    pub config: Bytes,
}

/// The payer's permission to claim up to `amount`, counted from the channel's beginning.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct SignedVoucher {
    pub amount: Amount,
    pub signature: Bytes,
}

/// A payer's permission to move `amount` into its channel.
#[derive(Clone)]
pub struct Deposit {
    pub amount: Amount,
    /// The payload that it came in, which only the escrow reads.
    pub evidence: Bytes,
}

/// One channel, as the contract has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct EscrowState {
    /// All deposits, less what has gone back to the payer. A claim does not lower it.
    pub balance: Amount,
    pub claimed: Amount,
    /// What the payer has begun to withdraw by itself, and when, in the chain's seconds.
    pub withdrawing: Amount,
    pub withdrawal_began: u64,
    /// Counts the refunds.
    pub refund_nonce: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BlockId {
    pub number: u64,
    pub hash: Digest,
}

/// Some channels, all as of one block.
pub struct Reading {
    pub block: BlockId,
    /// That block's time, in seconds.
    pub time: u64,
    /// The number of the newest final block.
    pub finalized: u64,
    pub states: Vec<EscrowState>,
}

/// Raises what was claimed of a channel to `total`.
#[derive(Clone)]
pub struct Claim {
    pub terms: ChannelTerms,
    pub voucher: SignedVoucher,
    pub total: Amount,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Refund {
    pub nonce: u64,
    pub amount: Amount,
}

/// What transactions would cost now, in the channels' own asset.
#[derive(Clone, Copy, Debug, Default)]
pub struct EscrowFees {
    /// A claim of no channels, and moving its money on.
    pub batch: Amount,
    /// What each channel adds to a claim.
    pub row: Amount,
    pub deposit: Amount,
    pub refund: Amount,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct ChainDown(pub String);

/// The escrow on one network. Each call that sends may be made again, and enters its own fee in the ledger.
#[async_trait]
pub trait Escrow: Send + Sync {
    fn asset(&self) -> &Asset;
    /// A channel that holds less than this is not taken on.
    fn minimum_deposit(&self) -> Amount;
    async fn read(&self, channels: &[Digest]) -> Result<Reading, ChainDown>;
    /// `None` if the node has no such block.
    async fn block_hash(&self, number: u64) -> Result<Option<Digest>, ChainDown>;
    async fn fees(&self) -> Result<EscrowFees, ChainDown>;
    async fn deposit(&self, terms: &ChannelTerms, deposit: &Deposit) -> Settlement;
    async fn claim(&self, claims: &[Claim]) -> Settlement;
    /// Makes the claim first, if there is one.
    async fn refund(&self, terms: &ChannelTerms, claim: Option<Claim>, refund: Refund) -> Settlement;
    /// Moves what was claimed from these channels on to its receivers, unless the fee would be more.
    async fn sweep(&self, channels: &[ChannelTerms]) -> Result<(), ChainDown>;
    /// Tells the operator that vouchers may be lost, or with `None` that they no longer may.
    fn report_risk(&self, why: Option<String>);
}
