//! Gets a call to one of x402's contracts mined: by our own key, or by a facilitator.

use std::sync::Arc;
use std::time::Duration;

use alloy::primitives::Address;
use serde_json::{Value, json};
use tokio::sync::OnceCell;
use tokio::time::timeout;
use tollmesh_core::money::Amount;
use tollmesh_core::payment::Settlement;
use tollmesh_payments::error::Unavailable;
use tollmesh_payments::wire::PAYMENT_SECONDS;

use crate::chain::{Chain as _, ChainCheckError, NetworkContext};
use crate::evm::{ContractCall, EvmChain};
use crate::facilitator::Facilitator;
use crate::scheme::{Attempt, unknown};

/// A slower transaction goes on, and is found by a later attempt.
const SEND_TIMEOUT: Duration = Duration::from_secs(25);

/// A call as a facilitator is asked for it.
pub(crate) struct Request {
    pub scheme: &'static str,
    pub pay_to: Address,
    pub amount: u128,
    /// The offer's, apart from the token's name and version.
    pub extra: Value,
    pub payload: Value,
    pub extensions: Value,
}

pub(crate) struct Relay {
    pub context: NetworkContext,
    pub chain: Arc<EvmChain>,
    pub facilitator: Option<Arc<Facilitator>>,
    /// The contracts that one scheme needs.
    contracts: [Address; 2],
    checked: OnceCell<()>,
}

impl Relay {
    pub fn new(
        context: NetworkContext,
        chain: Arc<EvmChain>,
        facilitator: Option<Arc<Facilitator>>,
        contracts: [Address; 2],
    ) -> Self {
        Self { context, chain, facilitator, contracts, checked: OnceCell::new() }
    }

    /// A call to an address that has no code succeeds, so nothing is tried until this has passed once.
    pub async fn check(&self) -> Result<(), ChainCheckError> {
        let check = async || {
            self.chain.check().await?;
            for contract in self.contracts {
                if !self.chain.node().has_code(contract).await? {
                    let message =
                        format!("schemes needs x402's contract at {contract}, and this chain has none");
                    return Err(ChainCheckError::Wrong(message));
                }
            }
            Ok(())
        };
        self.checked.get_or_try_init(check).await.copied()
    }

    /// What a transaction of this much gas costs us.
    pub async fn fee(&self, gas: u64) -> Result<Amount, Unavailable> {
        match self.facilitator {
            Some(_) => Ok(self.facilitator_fee()),
            None => self.chain.cost_of(gas).await,
        }
    }

    fn facilitator_fee(&self) -> Amount {
        self.context.network.rate.amount(self.context.pricing.estimated_fee()).unwrap_or_default()
    }

    pub fn body(&self, Request { scheme, pay_to, amount, mut extra, payload, extensions }: Request) -> Value {
        let network = &self.context.network;
        (extra["name"], extra["version"]) = (json!(network.token_name), json!(network.token_version));
        let terms = json!({
            "scheme": scheme,
            "network": network.id(),
            "amount": amount.to_string(),
            "asset": network.asset.token,
            "payTo": pay_to.to_checksum(None),
            "maxTimeoutSeconds": PAYMENT_SECONDS,
            "extra": extra,
        });
        let payment =
            json!({"x402Version": 2, "accepted": terms, "payload": payload, "extensions": extensions});
        json!({"x402Version": 2, "paymentPayload": payment, "paymentRequirements": terms})
    }

    /// `call` and `request` are the same thing in two forms. Its fee is entered in the ledger.
    pub async fn send(&self, call: ContractCall, request: Request) -> Settlement {
        let sending = async {
            if let Err(fault) = self.check().await {
                return Attempt::First.unsent(fault);
            }
            let Some(facilitator) = &self.facilitator else { return self.chain.send_call(&call).await };
            match facilitator.settle_request(&self.body(request)).await {
                Settlement::Landed { transaction, .. } => self.facilitated(transaction),
                other => other,
            }
        };
        timeout(SEND_TIMEOUT, sending)
            .await
            .unwrap_or_else(|_| unknown(format!("no outcome within {SEND_TIMEOUT:?}")))
    }

    /// Enters the fee of a transaction that the facilitator sent for us. It does so only once.
    pub fn facilitated(&self, transaction: String) -> Settlement {
        let fee = self.facilitator_fee();
        drop(self.context.store.write_with_fee(Vec::new(), &self.context.network, &transaction, fee));
        Settlement::Landed { transaction, fee, is_final: false }
    }
}
