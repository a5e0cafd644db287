//! The ways in which a client can pay.

use tollmesh_core::money::Usd;

/// How a client pays on an EVM network. Where a seller does not offer its scheme, it pays by `exact`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme {
    /// One transfer for each request.
    #[default]
    Exact,
    /// A permit for a metered route's ceiling, of which only the cost is taken. It asks the network's node about the
    /// wallet's allowance.
    Upto,
    /// Vouchers on a channel, which is filled with this many dollars at a time.
    Channel { deposit: Usd },
}

impl Scheme {
    /// As x402 names it.
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Exact => crate::wire::SCHEME,
            Self::Upto => "upto",
            Self::Channel { .. } => "batch-settlement",
        }
    }
}
