//! What a client pays with: its wallet, and the networks and tokens that it may use.

use url::Url;

use super::scheme::Scheme;
use super::token::Token;
use crate::error::Unavailable;
use crate::network::builtin;
use crate::wallet::Wallet;

pub(super) struct Payer {
    pub wallet: Wallet,
    /// If set, the only network to pay on.
    pub network: Option<String>,
    pub rpc_url: Option<Url>,
    pub tokens: Vec<Token>,
    pub scheme: Scheme,
}

impl Payer {
    pub fn new(wallet: Wallet) -> Self {
        Self { wallet, network: None, rpc_url: None, tokens: Token::built_in(), scheme: Scheme::Exact }
    }

    pub fn node_url(&self, network: &str) -> Result<Url, Unavailable> {
        let public = || builtin(network)?.public_rpc.parse().ok();
        self.rpc_url.clone().or_else(public).ok_or_else(|| Unavailable(format!("{network} needs an RPC URL")))
    }
}
