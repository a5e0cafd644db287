//! What a wallet holds.

use std::fmt;

use tollmesh_core::money::{Amount, format_decimal};

use super::error::Error;
use super::purchase::Client;
use super::sign::checked;
use crate::error::Unavailable;
#[cfg(feature = "evm")]
use crate::evm;
#[cfg(feature = "icp")]
use crate::icp;
use crate::network::{Family, builtin};
#[cfg(feature = "solana")]
use crate::solana;
use crate::wallet::Key;

/// Displays as a number of whole tokens.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Holding {
    pub network: String,
    pub token: String,
    pub amount: Amount,
    pub decimals: u8,
}

impl fmt::Display for Holding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_decimal(self.amount.units(), self.decimals.into()))
    }
}

impl Client {
    /// Asks the chain: the client's `network`, or else its family's test network.
    pub async fn holding(&self) -> Result<Holding, Error> {
        let family = self.payer.wallet.family();
        let network = self.payer.network.as_deref().unwrap_or(family.test_network().id);
        let known = self.payer.tokens.iter().find(|token| token.network == network);
        let (token, decimals) = (known.map(|token| (token.address.as_str(), token.decimals)))
            .or_else(|| builtin(network).map(|known| (known.token, known.decimals)))
            .filter(|_| Family::of_network(network) == Some(family))
            .ok_or_else(|| Error::CannotPay(format!("no {family} token is known on {network}")))?;
        let amount = self.units(network, token).await.map_err(|why| Error::CannotPay(why.0))?;
        Ok(Holding { network: network.to_owned(), token: token.to_owned(), amount, decimals })
    }

    async fn units(&self, network: &str, token: &str) -> Result<Amount, Unavailable> {
        let (url, owner) = (self.payer.node_url(network)?, self.payer.wallet.address());
        match &self.payer.wallet.key {
            #[cfg(feature = "evm")]
            Key::Evm(_) => {
                let call = evm::contracts::Token::balanceOfCall { owner: checked(evm::address(owner)) };
                let node = evm::RpcClient::new(&[url]).map_err(Unavailable)?;
                Ok(Amount::new(node.read(checked(evm::address(token)), call, None).await?.saturating_to()))
            }
            #[cfg(feature = "solana")]
            Key::Solana(_) => {
                let node = solana::RpcClient::new(&[url]).map_err(Unavailable)?;
                let mint = node.mint(checked(solana::address(token))).await?;
                let (mint, _) = mint.ok_or_else(|| Unavailable(format!("the node knows no mint {token}")))?;
                let tokens = node.tokens(&mint.account_of(&checked(solana::address(owner)))).await?;
                Ok(Amount::new(tokens.unwrap_or(0).into()))
            }
            #[cfg(feature = "icp")]
            Key::Icp(identity) => {
                let ledger = icp::Ledger::new(&url, checked(icp::address(token)), identity.clone())
                    .map_err(Unavailable)?;
                ledger.balance(ledger.caller).await
            }
        }
    }
}
