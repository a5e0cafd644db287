//! Payment channels: a payer's deposit in x402's escrow, which it spends by signing vouchers.

mod escrow;
mod state;
#[cfg(test)]
mod tests;

pub use self::escrow::{
    BlockId, ChainDown, ChannelTerms, Claim, Deposit, Escrow, EscrowFees, EscrowState, Reading, Refund,
    SignedVoucher,
};
pub use self::state::{Channel, Movement, SentClaim, Usage};
