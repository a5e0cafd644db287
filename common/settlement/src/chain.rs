//! What the three chains' settlers have in common: their keys, and their checks at start.

use std::path::Path;
use std::sync::Arc;

use async_trait::async_trait;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::{Family, Network};
use tollmesh_payments::wallet::Wallet;
use tollmesh_payments::wire::Extra;
use tollmesh_program::problems::{Code, Problems, Severity};

use crate::challenge::offer;
use crate::config::ChainPlan;
use crate::pricing::Pricing;
use crate::scheme::{Offer, PayoutSender, SchemeHandler};
use crate::store::SettlementStore;

pub(crate) const NO_KEY: &str = "no key is configured for this network";

pub(crate) enum ChainCheckError {
    Down(Unavailable),
    /// The chain contradicts the config.
    Wrong(String),
}

impl ChainCheckError {
    /// Names all that is wrong at once, so that the operator need not start again for each.
    pub fn unless_empty(problems: Vec<String>) -> Result<(), Self> {
        if problems.is_empty() { Ok(()) } else { Err(Self::Wrong(problems.join("; "))) }
    }
}

impl From<Unavailable> for ChainCheckError {
    fn from(why: Unavailable) -> Self {
        Self::Down(why)
    }
}

/// A fault that is found after the start, because the chain was down then.
impl From<ChainCheckError> for Unavailable {
    fn from(fault: ChainCheckError) -> Self {
        match fault {
            ChainCheckError::Down(why) => why,
            ChainCheckError::Wrong(problems) => {
                tracing::error!("the chain contradicts the config: {problems}");
                Self(format!("the gateway is misconfigured: {problems}"))
            }
        }
    }
}

impl From<ChainCheckError> for VerifyError {
    fn from(fault: ChainCheckError) -> Self {
        Unavailable::from(fault).into()
    }
}

#[async_trait]
pub(crate) trait Chain: SchemeHandler + PayoutSender {
    /// Nothing is verified or sent until this has passed once.
    async fn check(&self) -> Result<(), ChainCheckError>;

    /// Brings the estimate of fees up to date, and looks at what the fee key has left.
    async fn probe(&self) -> Result<(), Unavailable>;
}

/// A key that can pay for fewer settlements than this is low.
const FEE_KEY_SETTLEMENTS_MIN: u128 = 200;

/// What the parts of one network's rail share.
#[derive(Clone)]
pub(crate) struct NetworkContext {
    /// Such as `payments.evm`.
    pub table: Arc<str>,
    pub network: Arc<Network>,
    pub pricing: Arc<Pricing>,
    pub store: SettlementStore,
    pub problems: Problems,
}

impl NetworkContext {
    /// Reports on the key that pays for transactions. `funds` and `cost` are in the gas token's smallest unit.
    pub fn note_fee_key(&self, address: impl std::fmt::Display, funds: u128, cost: u128) {
        let (severity, state) = match funds / cost.max(1) {
            0 => (Severity::Outage, "cannot pay for a transaction"),
            1..FEE_KEY_SETTLEMENTS_MIN => (Severity::Warning, "is running low"),
            _ => return self.problems.clear(Code::FeeKeyLow, &self.table),
        };
        let message = format!("the fee key {state}; send the network's gas token to {address}");
        self.problems.raise(Code::FeeKeyLow, &self.table, severity, &message);
    }
}

pub(crate) struct Keys {
    pub settler: Option<Wallet>,
    pub payout: Option<Wallet>,
}

impl Keys {
    pub fn load(plan: &ChainPlan, family: Family) -> Result<Self, String> {
        let load = |key: &str, path: &Path| match Wallet::load(path) {
            Ok(wallet) if wallet.family() == family => Ok(wallet),
            Ok(wallet) => Err(format!(
                "{key}: {} has the form of a key for {}; expected {}",
                path.display(),
                wallet.family(),
                match family {
                    Family::Evm => "64 hex digits",
                    Family::Solana => "the Solana CLI's JSON array, or 64 bytes in base58",
                    Family::Icp => "a PKCS#8 or SEC1 PEM",
                }
            )),
            Err(error) => Err(format!("{key}: {error}")),
        };
        Ok(Self {
            settler: plan.key_file.as_deref().map(|path| load("key_file", path)).transpose()?,
            payout: plan.payout_key_file.as_deref().map(|path| load("payout_key_file", path)).transpose()?,
        })
    }

    /// Who pays for gas, for payouts too, so that only one key needs any.
    pub fn submitter(&self) -> Option<&Wallet> {
        self.settler.as_ref().or(self.payout.as_ref())
    }

    pub fn offer(&self, network: &Network) -> Arc<Offer> {
        let submitter = network.family.submitter_key().zip(self.settler.as_ref());
        offer(
            network,
            Extra::from_iter(submitter.map(|(key, wallet)| (key.to_owned(), wallet.address().into()))),
        )
    }
}
