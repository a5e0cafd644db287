//! Solana: a token transfer that the payer signs and a fee payer co-signs.

mod checks;
mod node;
pub(crate) mod programs;
mod settler;
mod statuses;
mod transfer;
mod witness;

use solana_sdk::pubkey::Pubkey;

pub(crate) use self::node::Node;
pub(crate) use self::settler::SolanaChain;
pub(crate) use self::transfer::Transfer;

pub(crate) fn address(text: &str) -> Option<Pubkey> {
    text.trim().parse().ok()
}
