//! `PaymentService` finds the rail for each payment, and has it verified, settled or paid out.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::payment::{Account, Asset, MoneyKind, Payment, Refusal, RefusalKind, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::network::Network;
use tollmesh_payments::payload::{DecodeError, PaymentPayload, SignedTransfer};
use tollmesh_payments::wire::{Resource, clip};
use tollmesh_store::Records;

use crate::challenge::{Challenge, Charge, requirements};
use crate::config::{ConfigError, PaymentsConfig};
use crate::order::PaymentOrder;
use crate::rail::{OpenError, Rail, RailBuilder};
use crate::scheme::{Attempt, Offer, Support, refused, unknown};
use crate::store::SettlementStore;

/// A short `settle_timeout` spares callers a wait; it must not keep an outcome from ever being learnt.
const RESOLVE_TIMEOUT_MIN: Duration = Duration::from_secs(10);

/// How far a chain's clock may be behind ours.
const CLOCK_LAG_MAX: Duration = Duration::from_secs(120);
/// Far longer than a Solana blockhash lasts.
const BLOCKHASH_LIFETIME_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
pub struct NetworkInfo {
    /// `evm`, `solana` or `icp`.
    pub family: &'static str,
    /// Such as `Base Sepolia`.
    pub chain: String,
    /// Where payments go.
    pub address: String,
    pub asset: Asset,
    pub rate: Rate,
}

pub struct PaymentService {
    pub(crate) rails: Vec<Rail>,
    /// The other sellers whom we serve as a facilitator.
    pub(crate) payees: Vec<String>,
    pub(crate) store: SettlementStore,
    kind: MoneyKind,
    has_bazaar: bool,
    settle_timeout: Duration,
    facilitator: Option<String>,
    offers_version: Arc<AtomicU64>,
    /// Ended when the service is dropped.
    _tasks: JoinSet<()>,
}

impl PaymentService {
    /// Fails if the config, a key or a chain's answer is wrong, but not if a chain or facilitator is down.
    pub async fn open(config: &PaymentsConfig, records: Records) -> Result<Self, OpenError> {
        let plan = config.plan().map_err(OpenError::Config)?;
        let store = SettlementStore::new(records);
        let mut builder = RailBuilder::new(store.clone());
        let mut rails = Vec::new();
        for rail in plan.rails {
            rails.push(builder.build(rail).await?);
        }
        Ok(Self {
            rails,
            payees: plan.payees,
            store,
            kind: plan.kind,
            has_bazaar: config.bazaar.unwrap_or(true),
            settle_timeout: plan.settle_timeout,
            facilitator: builder.facilitator_name(),
            offers_version: builder.offers_version,
            _tasks: builder.tasks,
        })
    }

    /// Changes whenever challenges do. Read it before making a challenge that is to be cached.
    pub fn offers_version(&self) -> u64 {
        self.offers_version.load(Ordering::Acquire)
    }

    /// `refusal` says why the caller's last payment was no good.
    pub async fn challenge(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
    ) -> Result<Challenge, Unavailable> {
        if let Ok(challenge) = self.challenge_now(charge, refusal) {
            return Ok(challenge);
        }
        join_all(self.rails.iter().map(|rail| rail.handler.ask_support())).await;
        self.challenge_now(charge, refusal)
    }

    fn challenge_now(&self, charge: &Charge<'_>, refusal: Option<&str>) -> Result<Challenge, Unavailable> {
        let mut offers = Vec::new();
        let mut first_error = None;
        for rail in &self.rails {
            let Some((amount, _)) = charge.on(&rail.network) else { continue };
            match rail.handler.support() {
                Support::Offered(offer) => offers.push((rail, amount.to_string(), offer)),
                Support::Unknown(why) | Support::Unsupported(why) => first_error = first_error.or(Some(why)),
            }
        }
        if offers.is_empty() {
            return Err(first_error
                .unwrap_or_else(|| Unavailable("no configured network can pay for this".to_owned())));
        }
        let accepts: Vec<_> = offers
            .iter()
            .map(|(rail, amount, offer)| requirements(&rail.scheme, &rail.network, amount, &offer.extra))
            .collect();
        let extensions = charge.extensions.filter(|_| self.has_bazaar);
        Ok(Challenge::new(&accepts, &Resource::new(charge.resource, charge.description), extensions, refusal))
    }

    /// What `price` comes to on each network, with its minimum charge.
    pub fn charges(&self, price: Price) -> Vec<Usd> {
        self.rails.iter().filter_map(|rail| Some(rail.network.charge(price)?.1)).collect()
    }

    /// Reads `PAYMENT-SIGNATURE` or `X-PAYMENT`.
    pub fn decode(&self, header: &[u8]) -> Result<PaymentPayload, DecodeError> {
        PaymentPayload::decode(header)
    }

    /// Checks that a payment can be settled. Moves no money and records nothing.
    pub async fn verify(
        &self,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
    ) -> Result<Payment, VerifyError> {
        let (rail, mut order, usd) = self.check_terms(payload, charge)?;
        let offer =
            rail.offer().await?.ok_or_else(|| VerifyError::Refused(payload.network_not_accepted()))?;
        self.apply_offer(&mut order, rail, &offer, payload, charge);
        rail.verify(&order).await?;
        let expires_at =
            order.signed.expires().unwrap_or(order.verified_at + BLOCKHASH_LIFETIME_MAX) + CLOCK_LAG_MAX;
        // Whatever a facilitator says, since the journal may have forgotten that it was used.
        if expires_at < order.verified_at {
            return Err(RefusalKind::Expired.because("the payment has expired").into());
        }
        let payer = Account { address: order.payer, asset: rail.network.asset.clone() };
        Ok(Payment { id: order.id, payer, amount: order.amount, usd, expires_at, evidence: order.evidence })
    }

    /// The account that a payment says it is from. This checks no signature and does no I/O, so it only
    /// tells the caller whether [`Self::prove`] is worth asking. `None` if we do not take that network.
    pub fn claimed_payer(&self, payload: &PaymentPayload) -> Option<Account> {
        let rail = self.rails.iter().find(|rail| payload.is_for(&rail.network))?;
        Some(Account { address: payload.signed.claimed_payer()?, asset: rail.network.asset.clone() })
    }

    /// Checks that whoever sent this payment holds the payer's wallet. Moves no money and records nothing.
    ///
    /// A used payment is public, so the proof is a valid, unexpired signature for this charge that neither
    /// our records nor the chain show as used. The payer's funds do not matter. The caller must also check
    /// the journal's spent payments. `Refused` means that the wallet is certainly not proved, and
    /// `Unavailable` that we cannot tell.
    pub async fn prove(&self, payload: &PaymentPayload, charge: &Charge<'_>) -> Result<Account, VerifyError> {
        let (rail, mut order, _) = self.check_terms(payload, charge)?;
        match rail.handler.support() {
            Support::Offered(offer) => self.apply_offer(&mut order, rail, &offer, payload, charge),
            Support::Unsupported(_) => return Err(VerifyError::Refused(payload.network_not_accepted())),
            // Most proofs need no facilitator, so they do not wait for one that has never answered.
            Support::Unknown(_) => {}
        }
        self.store.check_unused(order.id, order.transfer_id(&rail.network.asset)).await?;
        rail.prove(&order).await?;
        Ok(Account { address: order.payer, asset: rail.network.asset.clone() })
    }

    /// Checks the network, the asset, the recipient and the amount, which needs no I/O.
    fn check_terms(
        &self,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
    ) -> Result<(&Rail, PaymentOrder, Usd), VerifyError> {
        let network_not_accepted = || VerifyError::Refused(payload.network_not_accepted());
        let rail = self.rail_for(payload)?;
        let network = &rail.network;
        payload.check_labels(network).map_err(VerifyError::refused)?;
        let (amount, usd) = charge.on(network).ok_or_else(network_not_accepted)?;
        let payer = payload.signed.check(network, &network.pay_to, amount).map_err(VerifyError::refused)?;
        let order = PaymentOrder {
            id: payload.id(),
            signed: payload.signed.clone(),
            payer,
            pay_to: network.pay_to.clone(),
            amount,
            submitter: None,
            verified_at: Timestamp::now(),
            evidence: Bytes::new(),
        };
        Ok((rail, order, usd))
    }

    /// Adds what depends on the offer: who submits the payment, and the request for a facilitator.
    fn apply_offer(
        &self,
        order: &mut PaymentOrder,
        rail: &Rail,
        offer: &Offer,
        payload: &PaymentPayload,
        charge: &Charge<'_>,
    ) {
        let mut extra = Cow::Borrowed(&offer.extra);
        // A facilitator may take turns among its fee payers, and it knows its own.
        if let SignedTransfer::Solana(transfer) = &order.signed {
            extra.to_mut().insert("feePayer".to_owned(), transfer.fee_payer().to_string().into());
        }
        let version = if offer.v1 && (payload.version() == 1 || !offer.v2) { 1 } else { 2 };
        let (units, now) = (order.amount.to_string(), Timestamp::now());
        let resource = Resource::new(charge.resource, charge.description);
        let terms = requirements(&rail.scheme, &rail.network, &units, &extra);
        // Our own copy, so that no payer can choose what a directory says of us.
        let extensions =
            charge.extensions.filter(|_| self.has_bazaar && payload.echoes_bazaar && !rail.is_own);
        order.evidence = PaymentOrder::evidence(&order.signed, &terms, &resource, extensions, version, now);
        order.submitter =
            rail.network.family.submitter_key().and_then(|key| Some(extra.get(key)?.as_str()?.to_owned()));
        order.verified_at = now;
    }

    /// Whether we saw for ourselves that a verified payment is its payer's. A facilitator's word is
    /// not enough to spend a credit, since no settlement follows that would show a forgery up.
    pub fn proves_payer(&self, payment: &Payment) -> bool {
        let Some(rail) = self.rail(&payment.payer.asset) else { return false };
        rail.is_own
            || PaymentOrder::of(payment).is_ok_and(|order| match &order.signed {
                SignedTransfer::Evm(authorization) => {
                    authorization.expires() > order.verified_at
                        && rail
                            .network
                            .evm_domain()
                            .is_some_and(|domain| authorization.is_signed_by_payer(&domain))
                }
                // `SignedTransfer::check` refuses these without their payer's signature.
                SignedTransfer::Solana(_) | SignedTransfer::Icp(_) => true,
            })
    }

    /// Takes the prices of `config`, for the networks that it already has.
    pub fn reprice(&self, config: &PaymentsConfig) -> Result<(), ConfigError> {
        for planned in config.plan()?.rails {
            // Prices are checked against their rate, which is not reloaded.
            if let Some(rail) =
                self.rail(&planned.network.asset).filter(|rail| rail.network.rate == planned.network.rate)
            {
                rail.network.prices.set(planned.network.prices.get());
            }
        }
        self.offers_version.fetch_add(1, Ordering::AcqRel);
        Ok(())
    }

    /// By network, whether its chain and its facilitator can take a payment now.
    pub async fn check(&self) -> Vec<(String, Result<(), Unavailable>)> {
        join_all(self.rails.iter().map(async |rail| (rail.network.id().to_owned(), rail.check().await))).await
    }

    /// The first attempt to move a verified payment's money. Takes at most `settle_timeout`.
    pub async fn settle(&self, payment: &Payment) -> Settlement {
        self.attempt(payment, Attempt::First).await
    }

    /// Finds out what became of a payment, and settles it if that is still to do. Safe to call at
    /// any time and any number of times, even if `settle` was never called.
    pub async fn resolve(&self, payment: &Payment) -> Settlement {
        self.attempt(payment, Attempt::Later).await
    }

    async fn attempt(&self, payment: &Payment, attempt: Attempt) -> Settlement {
        let Some(rail) = self.rail(&payment.payer.asset) else {
            let Asset { network, token } = &payment.payer.asset;
            return attempt.unsent(Unavailable(format!("{token} on {network} is no longer configured")));
        };
        match PaymentOrder::of(payment) {
            Ok(order) => self.bounded(attempt, rail.handler.settle(&order, attempt)).await,
            Err(reason) => attempt.unsent(Unavailable(reason)),
        }
    }

    pub(crate) async fn bounded(
        &self,
        attempt: Attempt,
        work: impl Future<Output = Settlement>,
    ) -> Settlement {
        let limit = match attempt {
            Attempt::First => self.settle_timeout,
            Attempt::Later => self.settle_timeout.max(RESOLVE_TIMEOUT_MIN),
        };
        timeout(limit, work).await.unwrap_or_else(|_| unknown(format!("no outcome within {limit:?}")))
    }

    pub fn can_pay_out(&self, asset: &Asset) -> bool {
        self.rail(asset).is_some_and(|rail| rail.payout_sender.is_some())
    }

    /// Sends `amount` to `to`, at most once for each `id`, through any crash.
    ///
    /// After `Unknown`, ask again with the same arguments. After `Refused` nothing was paid and
    /// nothing is in flight, and the same `id` may be tried again. There is no other answer but `Landed`.
    pub async fn pay_out(&self, id: Digest, to: &Account, amount: Amount) -> Settlement {
        let found = self.rail(&to.asset).and_then(|rail| Some((rail, rail.payout_sender.as_ref()?)));
        let Some((rail, payout_sender)) = found else {
            // Not a refusal: an earlier start may have had the key, and used it.
            return unknown(format!("no payout_key_file is configured for {}", to.asset.network));
        };
        let Some(address) = rail.network.family.address(&to.address) else {
            return refused(format!("the recipient is not {}", rail.network.family.address_form()));
        };
        // Payouts share their tables with payments, whose ids callers can influence.
        let id = Hasher::new("payout").part(id.0).finish();
        self.bounded(Attempt::Later, payout_sender.pay_out(id, &address, amount)).await
    }

    /// The configured networks, less those that their facilitator is known not to support.
    pub fn networks(&self) -> Vec<NetworkInfo> {
        let listed =
            self.rails.iter().filter(|rail| !matches!(rail.handler.support(), Support::Unsupported(_)));
        listed
            .map(|Rail { network, .. }| NetworkInfo {
                family: network.family.name(),
                chain: network.name.clone(),
                address: network.pay_to.clone(),
                asset: network.asset.clone(),
                rate: network.rate,
            })
            .collect()
    }

    /// What an amount is worth at the configured rate. `None` for an asset that is not accepted now.
    pub fn usd(&self, asset: &Asset, amount: Amount) -> Option<Usd> {
        self.accepted(asset)?.rate.usd(amount)
    }

    /// What a balance in `asset` is debited for `price`. A debit needs no settlement, so no minimum charge applies.
    pub fn debit(&self, asset: &Asset, price: Price) -> Option<Amount> {
        let network = self.accepted(asset)?;
        network.rate.amount(match price {
            Price::Request => network.prices.get().request,
            Price::Usd(usd) => usd,
        })
    }

    fn accepted(&self, asset: &Asset) -> Option<&Network> {
        let rail = self
            .rail(asset)
            .filter(|rail| rail.is_own || !matches!(rail.handler.support(), Support::Unsupported(_)))?;
        Some(&rail.network)
    }

    /// The first facilitator's URL, without what could be a credential.
    pub fn facilitator(&self) -> Option<String> {
        self.facilitator.clone()
    }

    pub fn is_sandbox(&self) -> bool {
        self.kind == MoneyKind::Sandbox
    }

    /// Finds the rail by the payment's network, and then by its scheme's family, version and name.
    fn rail_for(&self, payload: &PaymentPayload) -> Result<&Rail, Refusal> {
        let on_network = || self.rails.iter().filter(|rail| payload.is_for(&rail.network));
        on_network().find(|rail| rail.scheme.matches(payload)).ok_or_else(|| match on_network().next() {
            Some(rail) => format!(
                "the scheme {:?} is not accepted; use {:?}",
                clip(payload.scheme(), 32),
                rail.scheme.name
            )
            .into(),
            None => payload.network_not_accepted(),
        })
    }

    fn rail(&self, asset: &Asset) -> Option<&Rail> {
        self.rails.iter().find(|rail| rail.network.asset == *asset)
    }
}
