//! `PaymentService` finds the rail for each payment, and has it verified, settled or paid out.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::payment::{
    Account, Asset, Finality, MoneyKind, Payment, Refusal, RefusalKind, Settlement,
};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_core::run::BoundPayment;
use tollmesh_core::time::Timestamp;
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::payload::{DecodeError, PaymentPayload, SignedTransfer};
use tollmesh_payments::wire::{Requirements, Resource, clip};
use tollmesh_program::problems::{Code, Problems, Severity};
use tollmesh_store::Records;

use crate::challenge::{Challenge, Charge, Schemes, Standing, requirements};
use crate::config::{ConfigError, PaymentsConfig};
use crate::order::PaymentOrder;
use crate::pricing::Due;
use crate::rail::{OpenError, Rail, RailBuilder};
use crate::scheme::{Attempt, ChainTransfer, Offer, Support, unknown};
use crate::store::SettlementStore;
use crate::upto::{Permit, UptoRail};

/// A short `settle_timeout` spares callers a wait; it must not keep an outcome from ever being learnt.
const RESOLVE_TIMEOUT_MIN: Duration = Duration::from_secs(10);

/// How far a chain's clock may be behind ours.
const CLOCK_LAG_MAX: Duration = Duration::from_secs(120);
/// Far longer than a Solana blockhash lasts.
const BLOCKHASH_LIFETIME_MAX: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug)]
pub struct NetworkInfo {
    /// The name of its table.
    pub name: String,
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
    /// What is wrong with the networks now. The gateway adds its own problems to it.
    pub problems: Problems,
    blocked_payers: Reloadable<BTreeSet<String>>,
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
        // Records that belong to no journal, as those of `check`, never take a deposit.
        let server_key = records.server_key().await.map_err(OpenError::Journal)?.unwrap_or_else(rand::random);
        let store = SettlementStore::new(records);
        let mut builder = RailBuilder::new(store.clone(), &server_key);
        let mut rails = Vec::new();
        for rail in plan.rails {
            rails.push(builder.build(rail).await?);
        }
        Ok(Self {
            rails,
            payees: plan.payees,
            store,
            problems: builder.problems.clone(),
            blocked_payers: Reloadable::new(plan.blocked_payers),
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
            + self.rails.iter().map(|rail| rail.pricing.version()).sum::<u64>()
    }

    /// `refusal` says why the caller's last payment was no good.
    pub async fn challenge(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
    ) -> Result<Challenge, Unavailable> {
        self.challenge_for(charge, refusal, &Standing::default()).await
    }

    /// The same, for a challenge that depends on what the journal holds.
    pub async fn challenge_for(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
        standing: &Standing,
    ) -> Result<Challenge, Unavailable> {
        if let Ok(challenge) = self.challenge_now(charge, refusal, standing) {
            return Ok(challenge);
        }
        join_all(self.rails.iter().map(|rail| rail.handler.ask_support())).await;
        self.challenge_now(charge, refusal, standing)
    }

    fn challenge_now(
        &self,
        charge: &Charge<'_>,
        refusal: Option<&str>,
        standing: &Standing,
    ) -> Result<Challenge, Unavailable> {
        let mut offers = Vec::new();
        let mut first_error = None;
        let rails = || self.rails.iter().filter(|rail| charge.is_offered_on(&rail.network));
        for rail in rails().filter(|rail| rail.has_exact && charge.schemes != Schemes::Channel) {
            let Some(Due { amount, .. }) = rail.pricing.due(charge.price) else {
                continue;
            };
            match rail.handler.support() {
                Support::Offered(offer) => offers.push((rail, amount.to_string(), offer)),
                Support::Unknown(why) | Support::Unsupported(why) => first_error = first_error.or(Some(why)),
            }
        }
        let others = rails()
            .flat_map(|rail| rail.other_offers(charge, standing).into_iter().map(move |offer| (rail, offer)));
        let others: Vec<_> = others.map(|(rail, offer)| (rail, offer.1.to_string(), offer)).collect();
        if offers.is_empty() && others.is_empty() {
            return Err(first_error
                .unwrap_or_else(|| Unavailable("no configured network can pay for this".to_owned())));
        }
        let accepts: Vec<_> = offers
            .iter()
            .map(|(rail, amount, offer)| requirements(rail.scheme.name, &rail.network, amount, &offer.extra))
            .chain(others.iter().map(|(rail, amount, (scheme, _, seconds, extra))| Requirements {
                max_timeout_seconds: *seconds,
                ..requirements(scheme, &rail.network, amount, extra)
            }))
            .collect();
        let extensions = charge.extensions.filter(|_| self.has_bazaar);
        Ok(Challenge::new(&accepts, &Resource::new(charge.resource, charge.description), extensions, refusal))
    }

    /// What `price` comes to on each network, with its fee or its minimum charge.
    pub fn charges(&self, price: Price) -> Vec<Usd> {
        self.rails.iter().filter_map(|rail| Some(rail.pricing.due(price)?.usd)).collect()
    }

    /// The smallest amount that can be sold for `charge` with its fee included, on any network.
    pub fn least_inclusive(&self, charge: &Charge<'_>) -> Usd {
        let rails = self.rails.iter().filter(|rail| charge.is_offered_on(&rail.network));
        rails.map(|rail| rail.pricing.least_inclusive()).min().unwrap_or_default()
    }

    pub fn is_blocked(&self, address: &str) -> bool {
        self.blocked_payers.with(|blocked| blocked.contains(address))
    }

    /// Whether some network can take a payment now, as far as our own checks show.
    pub fn takes_payments(&self) -> bool {
        let problems = self.problems.list();
        let is_out = |rail: &Rail| {
            problems
                .iter()
                .any(|problem| problem.severity == Severity::Outage && problem.subject == rail.table())
        };
        self.rails.iter().any(|rail| matches!(rail.handler.support(), Support::Offered(_)) && !is_out(rail))
    }

    /// Raises a problem for each network whose facilitator has not said that it supports it.
    pub fn note_facilitator_problems(&self) {
        for rail in &self.rails {
            if let Support::Unknown(why) | Support::Unsupported(why) = rail.handler.support() {
                self.note_unavailable(rail, &why.0);
            }
        }
    }

    fn note_unavailable(&self, rail: &Rail, why: &str) {
        self.problems.raise(Code::PaymentsUnavailable, &rail.table(), Severity::Passing, why);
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
        rail.verify(&order).await.inspect_err(|error| {
            if let VerifyError::Unavailable(why) = error {
                self.note_unavailable(rail, why);
            }
        })?;
        payment_of(rail, order, usd)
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
    pub async fn prove(&self, payload: &PaymentPayload, charge: &Charge<'_>) -> Result<Payment, VerifyError> {
        let (rail, mut order, usd) = self.check_terms(payload, charge)?;
        match rail.handler.support() {
            Support::Offered(offer) => self.apply_offer(&mut order, rail, &offer, payload, charge),
            Support::Unsupported(_) => return Err(VerifyError::Refused(payload.network_not_accepted())),
            // Most proofs need no facilitator, so they do not wait for one that has never answered.
            Support::Unknown(_) => {}
        }
        self.store.check_unused(order.id, order.transfer_id(&rail.network.asset)).await?;
        rail.prove(&order).await?;
        payment_of(rail, order, usd)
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
        if !charge.is_offered_on(network) {
            return Err(network_not_accepted());
        }
        let Due { amount, usd, fee_budget } =
            rail.pricing.due_for(charge.price, || payload.signed.amount()).ok_or_else(|| {
                VerifyError::refused(format!(
                    "the least amount on this network is now ${}",
                    rail.pricing.least_inclusive()
                ))
            })?;
        let payer = payload.signed.check(network, &network.pay_to, amount).map_err(VerifyError::refused)?;
        let order = PaymentOrder {
            id: payload.id(),
            signed: payload.signed.clone(),
            payer,
            pay_to: network.pay_to.clone(),
            amount,
            submitter: None,
            verified_at: Timestamp::now(),
            fee_budget: Some(fee_budget),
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
        let units = order.amount.to_string();
        let resource = Resource::new(charge.resource, charge.description);
        let terms = requirements(rail.scheme.name, &rail.network, &units, &extra);
        // Our own copy, so that no payer can choose what a directory says of us.
        let extensions =
            charge.extensions.filter(|_| self.has_bazaar && payload.echoes_bazaar && !rail.is_own);
        order.verified_at = Timestamp::now();
        order.evidence = order.evidence(&terms, &resource, extensions, version);
        order.submitter =
            rail.network.family.submitter_key().and_then(|key| Some(extra.get(key)?.as_str()?.to_owned()));
    }

    /// Whether we saw for ourselves that a verified payment is its payer's. A facilitator's word is
    /// not enough to spend a credit, since no settlement follows that would show a forgery up.
    pub fn proves_payer(&self, payment: &Payment) -> bool {
        let Some(rail) = self.rail(&payment.payer.asset) else { return false };
        rail.is_own
            || Permit::of(payment).is_some()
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

    /// Takes the blocked payers of `config`, and its prices for the networks that it already has.
    pub fn reprice(&self, config: &PaymentsConfig) -> Result<(), ConfigError> {
        let plan = config.plan()?;
        self.blocked_payers.set(plan.blocked_payers);
        for planned in plan.rails {
            // Prices are checked against their rate, which is not reloaded.
            if let Some(rail) =
                self.rail(&planned.network.asset).filter(|rail| rail.network.rate == planned.network.rate)
            {
                rail.pricing.prices.set(planned.pricing.prices.get());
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
        let settlement = match PaymentOrder::of(payment) {
            Ok(order) => self.bounded(attempt, rail.handler.settle(&order, attempt)).await,
            Err(reason) => attempt.unsent(Unavailable(reason)),
        };
        let is_final = rail.observer.is_none();
        match settlement {
            Settlement::Landed { transaction, fee, .. } => Settlement::Landed { transaction, fee, is_final },
            Settlement::Unattributed { transaction: Some(transaction), .. } if rail.is_exclusive => {
                Settlement::Landed { transaction, fee: Amount::ZERO, is_final }
            }
            Settlement::NotAttempted { ref reason } => {
                self.note_unavailable(rail, reason);
                settlement
            }
            other => other,
        }
    }

    /// Where each of these payments stands now. Each had landed in a block that was not final.
    pub async fn finality(&self, payments: &[&BoundPayment]) -> Vec<Finality> {
        let permits = payments.iter().map(async |bound| {
            let (rail, permit) = self.permit_of(&bound.payment)?;
            rail.settler.finality(&permit, bound.payment.amount, &bound.transaction).await.ok()
        });
        let found = join_all(permits.collect::<Vec<_>>()).await;
        let mut found: Vec<_> =
            found.into_iter().map(|finality| finality.unwrap_or(Finality::Pending)).collect();
        for rail in &self.rails {
            let on_rail = payments
                .iter()
                .enumerate()
                .filter(|(_, bound)| bound.payment.payer.asset == rail.network.asset);
            let (places, orders): (Vec<usize>, Vec<_>) = on_rail
                .filter_map(|(place, bound)| {
                    Some((place, (PaymentOrder::of(&bound.payment).ok()?, &*bound.transaction)))
                })
                .unzip();
            let answers = match &rail.observer {
                _ if orders.is_empty() => continue,
                Some(observer) => observer.finality(&orders).await,
                // The operator has removed the network's `rpc_url` since.
                None => Ok(vec![Finality::Final; orders.len()]),
            };
            let answers = answers
                .inspect_err(|why| tracing::debug!("payments could not be checked for finality: {why}"));
            places
                .into_iter()
                .zip(answers.unwrap_or_default())
                .for_each(|(place, answer)| found[place] = answer);
        }
        found
    }

    /// Sends a payment again that a reorganisation has dropped.
    pub async fn settle_again(&self, payment: &Payment) -> Settlement {
        if let Some((rail, permit)) = self.permit_of(payment) {
            return match rail.settler.reopen(&permit).await {
                Ok(()) => rail.settler.collect(&permit, payment.amount).await,
                Err(why) => unknown(why),
            };
        }
        let observer = self.rail(&payment.payer.asset).and_then(|rail| rail.observer.as_ref());
        let Some((observer, order)) = observer.zip(PaymentOrder::of(payment).ok()) else {
            return unknown("the payment's chain is not watched");
        };
        match observer.reopen(&order).await {
            Ok(()) => self.attempt(payment, Attempt::Later).await,
            Err(why) => unknown(why),
        }
    }

    /// Whether its chain has a transfer. `None` for a chain that we cannot read transfers from.
    pub async fn is_on_chain(
        &self,
        asset: &Asset,
        transfer: &ChainTransfer<'_>,
    ) -> Result<Option<bool>, Unavailable> {
        match self.rail(asset).and_then(|rail| rail.observer.as_ref()) {
            Some(observer) => observer.has(transfer).await.map(Some),
            None => Ok(None),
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

    /// The configured networks, less those that their facilitator is known not to support.
    pub fn networks(&self) -> Vec<NetworkInfo> {
        let listed =
            self.rails.iter().filter(|rail| !matches!(rail.handler.support(), Support::Unsupported(_)));
        listed
            .map(|Rail { name, network, .. }| NetworkInfo {
                name: name.clone(),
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
        self.accepted(asset)?.network.rate.usd(amount)
    }

    /// What a balance in `asset` is debited for `price`. A debit needs no settlement, so no fee or minimum charge applies.
    pub fn debit(&self, asset: &Asset, price: Price) -> Option<Amount> {
        let rail = self.accepted(asset)?;
        rail.network.rate.amount(rail.pricing.bare(price))
    }

    fn accepted(&self, asset: &Asset) -> Option<&Rail> {
        self.rail(asset)
            .filter(|rail| rail.is_own || !matches!(rail.handler.support(), Support::Unsupported(_)))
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
        on_network().find(|rail| rail.has_exact && rail.scheme.matches(payload)).ok_or_else(|| {
            match on_network().next() {
                Some(rail) if !rail.has_exact => {
                    "only the schemes that the challenge offers are accepted".into()
                }
                Some(rail) => format!(
                    "the scheme {:?} is not accepted; use {:?}",
                    clip(payload.scheme(), 32),
                    rail.scheme.name
                )
                .into(),
                None => payload.network_not_accepted(),
            }
        })
    }

    /// `None` for a payment in another scheme than `upto`.
    pub(crate) fn permit_of(&self, payment: &Payment) -> Option<(&UptoRail, Permit)> {
        let permit = Permit::of(payment)?;
        Some((self.rail(&payment.payer.asset)?.upto.as_ref()?, permit))
    }

    pub(crate) fn rail(&self, asset: &Asset) -> Option<&Rail> {
        self.rails.iter().find(|rail| rail.network.asset == *asset)
    }
}

fn payment_of(rail: &Rail, order: PaymentOrder, usd: Usd) -> Result<Payment, VerifyError> {
    let expires_at =
        order.signed.expires().unwrap_or(order.verified_at + BLOCKHASH_LIFETIME_MAX) + CLOCK_LAG_MAX;
    // Whatever a facilitator says, since the journal may have forgotten that it was used.
    if expires_at < order.verified_at {
        return Err(RefusalKind::Expired.because("the payment has expired").into());
    }
    let payer = Account { address: order.payer, asset: rail.network.asset.clone() };
    Ok(Payment { id: order.id, payer, amount: order.amount, usd, expires_at, evidence: order.evidence })
}
