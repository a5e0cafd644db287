//! Verifying and settling through an x402 facilitator.

mod auth;
mod endpoint;
mod requests;
mod verdict;

use std::sync::Arc;

use async_trait::async_trait;
use http::StatusCode;
use parking_lot::Mutex;
use tollmesh_core::payment::{Refusal, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm;
use tollmesh_payments::network::{Network, network_id};
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wire::{self, Extra};

use self::endpoint::{Kind, Route};
use crate::chain::NetworkContext;
use crate::challenge::offer;
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, ChainObserver, Offer, SchemeHandler, Support, check_fee, unknown};
use crate::store::{KEEP_OPEN, Table, store_down};

pub(crate) use self::endpoint::Facilitator;

/// An offer, and the answer to `/supported` that it was made from.
type Derived = (Arc<[Kind]>, Option<Arc<Offer>>);

pub(crate) struct Facilitated {
    facilitator: Arc<Facilitator>,
    network: Arc<Network>,
    context: NetworkContext,
    domain: Option<evm::Domain>,
    observer: Option<Arc<dyn ChainObserver>>,
    derived: Mutex<Option<Derived>>,
}

impl Facilitated {
    pub fn new(
        facilitator: Arc<Facilitator>,
        context: NetworkContext,
        observer: Option<Arc<dyn ChainObserver>>,
    ) -> Self {
        let network = context.network.clone();
        let settler = Self {
            facilitator,
            domain: network.evm_domain(),
            network,
            context,
            observer,
            derived: Mutex::new(None),
        };
        // Logs at start, not at the first request, that the network is not supported.
        settler.support();
        settler
    }

    fn offer_among(&self, kinds: &[Kind]) -> Option<Arc<Offer>> {
        let ours =
            |kind: &&Kind| kind.scheme == wire::SCHEME && network_id(&kind.network) == self.network.id();
        let newest = kinds.iter().filter(ours).max_by_key(|kind| kind.x402_version)?;
        let mut extra = Extra::new();
        if let Some(key) = self.network.family.submitter_key() {
            let submitter = newest.extra.as_ref()?.get(key)?.as_str()?;
            extra.insert(key.to_owned(), self.network.family.address(submitter)?.into());
        }
        let speaks = |version| kinds.iter().filter(ours).any(|kind| kind.x402_version == version);
        Some(Arc::new(Offer {
            v1: speaks(1),
            v2: speaks(2),
            extra: offer(&self.network, extra).extra.clone(),
        }))
    }

    fn unlisted(&self) -> Unavailable {
        let needs =
            self.network.family.submitter_key().map(|key| format!(" with a {key}")).unwrap_or_default();
        Unavailable(format!("the facilitator's /supported does not list {}{needs}", self.network.id()))
    }

    async fn ask_to_verify(&self, order: &PaymentOrder) -> Result<(StatusCode, Vec<u8>), Unavailable> {
        let ask = || self.facilitator.post(Route::Verify, order.facilitator_request());
        let answer = match ask().await {
            // A pooled connection may have been closed under us, and verifying twice does no harm.
            Err(failure) if !failure.reached_nobody => ask().await,
            answer => answer,
        };
        answer.map_err(|failure| failure.reason)
    }

    async fn ask_to_settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        let (status, body) = match self.facilitator.post(Route::Settle, order.facilitator_request()).await {
            Ok(answer) => answer,
            Err(failure) if failure.reached_nobody => return attempt.unsent(failure.reason),
            Err(failure) => return unknown(failure.reason),
        };
        let outcome = verdict::settlement(status, &body, attempt);
        if matches!(outcome, Settlement::Landed { .. } | Settlement::NotAttempted { .. }) {
            return outcome;
        }
        if let Some(transaction) = verdict::sent_transaction(&body)
            && let Err(why) = self.remember(order, &transaction).await
        {
            return unknown(why);
        }
        if self.observer.is_none()
            || (matches!(outcome, Settlement::Unknown { .. }) && attempt == Attempt::First)
        {
            return outcome;
        }
        // Others can submit a payment too, so it may have failed because the money has arrived. And where a chain
        // can tell whether anyone was paid, "used" is not taken for an answer.
        match (self.status_on_chain(order).await, outcome) {
            (Ok(Some(Settlement::Refused { .. })), refusal @ Settlement::Refused { .. }) => refusal,
            (Ok(Some(found)), _) => found,
            (_, Settlement::Unattributed { reason, .. }) => {
                unknown(format!("the chain shows no transfer yet, though the facilitator {reason}"))
            }
            (_, Settlement::Refused { reason }) if verdict::tells_of_a_transaction(&body) => unknown(reason),
            (Err(why), Settlement::Unknown { reason }) => unknown(format!("{reason}; and {why}")),
            (_, outcome) => outcome,
        }
    }

    async fn remember(&self, order: &PaymentOrder, transaction: &str) -> Result<(), Unavailable> {
        let row = Table::Named.put(
            order.transfer_id(&self.network.asset),
            &transaction,
            Timestamp::now() + KEEP_OPEN,
        );
        self.context.store.write(vec![row]).await.map_err(store_down)
    }

    async fn named_transaction(&self, order: &PaymentOrder) -> Result<Option<String>, Unavailable> {
        self.context.store.read(Table::Named, order.transfer_id(&self.network.asset)).await
    }

    /// A transfer on the chain is ours if the facilitator had named its transaction.
    async fn status_on_chain(&self, order: &PaymentOrder) -> Result<Option<Settlement>, Unavailable> {
        let Some(observer) = &self.observer else { return Ok(None) };
        let found = observer.status_on_chain(order).await?;
        if let Some(Settlement::Unattributed { transaction: Some(transaction), .. }) = &found {
            let named = self.named_transaction(order).await?;
            if named.is_some_and(|named| named.eq_ignore_ascii_case(transaction)) {
                return Ok(Some(Settlement::landed(transaction)));
            }
        }
        Ok(found)
    }
}

#[async_trait]
impl SchemeHandler for Facilitated {
    fn support(&self) -> Support {
        let kinds = match self.facilitator.kinds() {
            Ok(kinds) => kinds,
            Err(why) => return Support::Unknown(why),
        };
        let mut derived = self.derived.lock();
        derived.take_if(|(source, _)| !Arc::ptr_eq(source, &kinds));
        let (_, offer) = derived.get_or_insert_with(|| {
            let offer = self.offer_among(&kinds);
            if offer.is_none() {
                tracing::warn!("{}, so that network is not offered", self.unlisted());
            }
            (kinds, offer)
        });
        offer.clone().map_or_else(|| Support::Unsupported(self.unlisted()), Support::Offered)
    }

    async fn ask_support(&self) {
        self.facilitator.fetch_supported().await;
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        check_fee(self.context.pricing.estimated_fee(), order.fee_budget)?;
        let (status, body) = self.ask_to_verify(order).await?;
        verdict::verification(status, &body)
    }

    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        // A transaction makes its payment public, even if it fails.
        if self.named_transaction(order).await?.is_some() {
            return Err(VerifyError::Refused(Refusal::already_used()));
        }
        if let Some(observer) = &self.observer {
            return observer.prove_on_chain(order).await;
        }
        order.signed.check_time(Timestamp::now()).map_err(VerifyError::refused)?;
        let is_proved = match &order.signed {
            // Only a chain can check the signature of a contract wallet.
            SignedTransfer::Evm(authorization) => {
                self.domain.as_ref().is_some_and(|domain| authorization.is_signed_by_payer(domain))
            }
            // Nothing in a transaction tells its age, so it could be a used one that the journal has forgotten.
            SignedTransfer::Solana(_) => false,
            SignedTransfer::Icp(_) => true,
        };
        if is_proved {
            return Ok(());
        }
        if order.evidence.is_empty() {
            return Err(VerifyError::Unavailable("the facilitator has not answered yet".to_owned()));
        }
        let (status, body) = self.ask_to_verify(order).await?;
        verdict::proof(status, &body)?;
        match order.signed {
            // Some facilitators check the signature of an undeployed wallet only when they settle, and any
            // address without code can be passed off as one.
            SignedTransfer::Evm(_) => Err(VerifyError::Unavailable(
                "this gateway has no rpc_url, so it cannot prove a contract wallet; repeat the call with the \
                 payment that paid for it, or share replies with an x-api-key"
                    .to_owned(),
            )),
            SignedTransfer::Solana(_) | SignedTransfer::Icp(_) => Ok(()),
        }
    }

    async fn settle(&self, order: &PaymentOrder, attempt: Attempt) -> Settlement {
        let found =
            if attempt == Attempt::Later { self.status_on_chain(order).await.ok().flatten() } else { None };
        let outcome = match found {
            Some(outcome @ (Settlement::Landed { .. } | Settlement::Refused { .. })) => outcome,
            // The facilitator may never have been asked, or may yet say that the transfer was its own.
            Some(found @ Settlement::Unattributed { .. }) => match self.ask_to_settle(order, attempt).await {
                landed @ Settlement::Landed { .. } => landed,
                _ => found,
            },
            _ => self.ask_to_settle(order, attempt).await,
        };
        let Settlement::Landed { transaction, is_final, .. } = outcome else { return outcome };
        let fee = self.network.rate.amount(self.context.pricing.estimated_fee()).unwrap_or_default();
        Settlement::Landed { transaction, fee, is_final }
    }
}
