//! The `exact` scheme on Solana: we co-sign the payer's transfer as its fee payer.

mod checks;
mod observer;
mod settler;
mod statuses;

pub(crate) use self::settler::SolanaChain;
