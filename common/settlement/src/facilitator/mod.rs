//! Verifying and settling through an x402 facilitator.

mod auth;
mod endpoint;
mod verdict;

use std::sync::Arc;

use async_trait::async_trait;
use http::StatusCode;
use parking_lot::Mutex;
use tollmesh_core::payment::Settlement;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::evm;
use tollmesh_payments::network::{Network, network_id};
use tollmesh_payments::payload::SignedTransfer;
use tollmesh_payments::wire::{self, Extra};

use self::endpoint::{Kind, Route};
use crate::challenge::offer;
use crate::order::PaymentOrder;
use crate::scheme::{Attempt, ChainObserver, Offer, SchemeHandler, Support, unknown};

pub(crate) use self::endpoint::Facilitator;

/// An offer, and the answer to `/supported` that it was made from.
type Derived = (Arc<[Kind]>, Option<Arc<Offer>>);

pub(crate) struct Facilitated {
    facilitator: Arc<Facilitator>,
    network: Arc<Network>,
    domain: Option<evm::Domain>,
    observer: Option<Arc<dyn ChainObserver>>,
    derived: Mutex<Option<Derived>>,
}

impl Facilitated {
    pub fn new(
        facilitator: Arc<Facilitator>,
        network: Arc<Network>,
        observer: Option<Arc<dyn ChainObserver>>,
    ) -> Self {
        let settler =
            Self { facilitator, domain: network.evm_domain(), network, observer, derived: Mutex::new(None) };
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
        match self.facilitator.post(Route::Settle, order.facilitator_request()).await {
            Ok((status, body)) => match (verdict::settlement(status, &body, attempt), &self.observer) {
                // Others can submit a payment too, so it may have failed because the money has arrived.
                (Settlement::Refused { reason }, Some(observer)) => match observer.look(order).await {
                    Ok(Some(Settlement::Refused { .. })) => Settlement::Refused { reason },
                    Ok(Some(outcome)) => outcome,
                    _ if verdict::tells_of_a_transaction(&body) => unknown(reason),
                    _ => Settlement::Refused { reason },
                },
                (outcome, _) => outcome,
            },
            Err(failure) if failure.reached_nobody => attempt.unsent(failure.reason),
            Err(failure) => unknown(failure.reason),
        }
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
        self.facilitator.learn().await;
    }

    async fn verify(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
        let (status, body) = self.ask_to_verify(order).await?;
        verdict::verification(status, &body)
    }

    async fn prove(&self, order: &PaymentOrder) -> Result<(), VerifyError> {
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
        let (Attempt::Later, Some(observer)) = (attempt, &self.observer) else {
            return self.ask_to_settle(order, attempt).await;
        };
        if let Ok(Some(outcome @ (Settlement::Landed { .. } | Settlement::Refused { .. }))) =
            observer.look(order).await
        {
            return outcome;
        }
        // The facilitator may never have been asked. Where a chain can tell who was paid, though,
        // "used" is not taken for an answer.
        match self.ask_to_settle(order, attempt).await {
            Settlement::SaidUsed { reason } => match observer.look(order).await {
                Ok(Some(outcome)) => outcome,
                Ok(None) => {
                    unknown(format!("the chain shows no transfer yet, though the facilitator says: {reason}"))
                }
                Err(error) => unknown(error),
            },
            outcome => outcome,
        }
    }
}
