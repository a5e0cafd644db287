//! Solana: a token transfer that the payer signs and a fee payer co-signs.

mod node;
pub(crate) mod programs;
mod transfer;

use solana_sdk::pubkey::Pubkey;

pub(crate) use self::node::Node;
pub(crate) use self::transfer::Transfer;

pub(crate) fn address(text: &str) -> Option<Pubkey> {
    text.trim().parse().ok()
}
