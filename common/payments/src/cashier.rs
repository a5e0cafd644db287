//! The gateway's one door to money: it asks for payments, verifies them, settles them and pays out.

use std::borrow::Cow;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tollmesh_core::digest::{Digest, Hasher};
use tollmesh_core::money::{Amount, Rate, Usd};
use tollmesh_core::payment::{Account, Asset, MoneyKind, Payment, Settlement};
use tollmesh_core::time::Timestamp;
use tollmesh_store::Records;

use crate::book::Book;
use crate::challenge::{Challenge, Charge, Price, requirements};
use crate::config::{ConfigError, PaymentsConfig};
use crate::evm;
use crate::order::Order;
use crate::presented::{DecodeError, Presented, Signed};
use crate::rail::{OpenError, Rail, Workshop};
use crate::settler::{Attempt, Listing, Offer, Unavailable, VerifyError, refused, unknown};
use crate::wire::Resource;

pub(crate) const VERIFY_TIMEOUT: Duration = Duration::from_secs(15);
/// A short `settle_timeout` spares callers a wait; it must not keep an outcome from ever being learnt.
const RESOLVE_TIMEOUT_MIN: Duration = Duration::from_secs(10);

/// How far a chain's clock may be behind ours.
const CLOCK_LAG_MAX: Duration = Duration::from_secs(120);
/// Far longer than a Solana blockhash lasts.
const BLOCKHASH_LIFE_MAX: Duration = Duration::from_secs(3600);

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
    /// The price of a request, without the minimum charge.
    pub request_amount: Amount,
}

pub struct Cashier {
    pub(crate) rails: Vec<Rail>,
    /// The other sellers whom we serve as a facilitator.
    pub(crate) payees: Vec<String>,
    pub(crate) book: Book,
    kind: MoneyKind,
    has_bazaar: bool,
    settle_timeout: Duration,
    facilitator: Option<String>,
    offers_version: Arc<AtomicU64>,
    /// Ended when the cashier is dropped.
    _tasks: JoinSet<()>,
}

impl Cashier {
    /// Fails if the config, a key or a chain's answer is wrong, but not if a chain or facilitator is down.
    pub async fn open(config: &PaymentsConfig, records: Records) -> Result<Self, OpenError> {
        let plan = config.plan().map_err(OpenError::Config)?;
        let book = Book::new(records);
        let mut workshop = Workshop::new(book.clone());
        let mut rails = Vec::new();
        for rail in plan.rails {
            rails.push(workshop.build(rail).await?);
        }
        Ok(Self {
            rails,
            payees: plan.payees,
            book,
            kind: plan.kind,
            has_bazaar: config.bazaar.unwrap_or(true),
            settle_timeout: plan.settle_timeout,
            facilitator: workshop.facilitator_name(),
            offers_version: workshop.offers_version,
            _tasks: workshop.tasks,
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
        join_all(self.rails.iter().map(|rail| rail.settler.ask_listing())).await;
        self.challenge_now(charge, refusal)
    }

    fn challenge_now(&self, charge: &Charge<'_>, refusal: Option<&str>) -> Result<Challenge, Unavailable> {
        let mut offers = Vec::new();
        let mut trouble = None;
        for rail in &self.rails {
            let Some((amount, _)) = charge.on(&rail.network) else { continue };
            match rail.settler.listing() {
                Listing::Offered(offer) => offers.push((rail, amount.to_string(), offer)),
                Listing::Unknown(why) | Listing::Unlisted(why) => trouble = trouble.or(Some(why)),
            }
        }
        if offers.is_empty() {
            return Err(
                trouble.unwrap_or_else(|| Unavailable("no configured network can pay for this".to_owned()))
            );
        }
        let accepts: Vec<_> = offers
            .iter()
            .map(|(rail, amount, offer)| requirements(&rail.network, amount, &offer.extra))
            .collect();
        let extensions = charge.extensions.filter(|_| self.has_bazaar);
        Ok(Challenge::new(&accepts, &Resource::new(charge.resource, charge.description), extensions, refusal))
    }

    /// What `price` comes to on each network, with its minimum charge.
    pub fn charges(&self, price: Price) -> Vec<Usd> {
        self.rails.iter().filter_map(|rail| Some(price.on(&rail.network)?.1)).collect()
    }

    /// Reads `PAYMENT-SIGNATURE` or `X-PAYMENT`.
    pub fn decode(&self, header: &[u8]) -> Result<Presented, DecodeError> {
        Presented::decode(header)
    }

    /// Checks that a payment can be settled. Moves no money and records nothing.
    pub async fn verify(&self, presented: &Presented, charge: &Charge<'_>) -> Result<Payment, VerifyError> {
        let (rail, mut order, usd) = self.check_terms(presented, charge)?;
        let offer = rail.offer().await?.ok_or_else(|| VerifyError::Refused(presented.not_offered()))?;
        self.apply_offer(&mut order, rail, &offer, presented, charge);
        rail.verify(&order).await?;
        let lapses = order.signed.expires().unwrap_or(order.verified_at + BLOCKHASH_LIFE_MAX) + CLOCK_LAG_MAX;
        // Whatever a facilitator says, since the journal may have forgotten that it was used.
        if lapses < order.verified_at {
            return Err(VerifyError::Refused("the payment has expired".into()));
        }
        let payer = Account { address: order.payer, asset: rail.network.asset.clone() };
        Ok(Payment { id: order.id, payer, amount: order.amount, usd, lapses, evidence: order.evidence })
    }

    /// The account that a payment says it is from. This checks no signature and does no I/O, so it only
    /// tells the caller whether [`Self::prove`] is worth asking. `None` if we do not take that network.
    pub fn claimed_payer(&self, presented: &Presented) -> Option<Account> {
        let rail = self.rails.iter().find(|rail| presented.is_for(&rail.network))?;
        Some(Account { address: presented.signed.claimed_payer()?, asset: rail.network.asset.clone() })
    }

    /// Checks that whoever sent this payment holds the payer's wallet. Moves no money and records nothing.
    ///
    /// A used payment is public, so the proof is a valid, unexpired signature for this charge that neither
    /// our records nor the chain show as used. The payer's funds do not matter. The caller must also check
    /// the journal's spent payments. `Refused` means that the wallet is certainly not proved, and
    /// `Unavailable` that we cannot tell.
    pub async fn prove(&self, presented: &Presented, charge: &Charge<'_>) -> Result<Account, VerifyError> {
        let (rail, mut order, _) = self.check_terms(presented, charge)?;
        match rail.settler.listing() {
            Listing::Offered(offer) => self.apply_offer(&mut order, rail, &offer, presented, charge),
            Listing::Unlisted(_) => return Err(VerifyError::Refused(presented.not_offered())),
            // Most proofs need no facilitator, so they do not wait for one that has never answered.
            Listing::Unknown(_) => {}
        }
        self.book.check_unused(order.id, order.transfer_id(&rail.network.asset))?;
        rail.prove(&order).await?;
        Ok(Account { address: order.payer, asset: rail.network.asset.clone() })
    }

    /// Checks the network, the asset, the recipient and the amount, which needs no I/O.
    fn check_terms(
        &self,
        presented: &Presented,
        charge: &Charge<'_>,
    ) -> Result<(&Rail, Order, Usd), VerifyError> {
        let not_offered = || VerifyError::Refused(presented.not_offered());
        let family = presented.signed.family();
        let rail = self.rails.iter().find(|rail| rail.network.family == family).ok_or_else(not_offered)?;
        let network = &rail.network;
        presented.check_labels(network).map_err(VerifyError::Refused)?;
        let (amount, usd) = charge.on(network).ok_or_else(not_offered)?;
        let payer = presented.signed.check(network, &network.pay_to, amount).map_err(VerifyError::Refused)?;
        let order = Order {
            id: presented.id(),
            signed: presented.signed.clone(),
            payer,
            pay_to: network.pay_to.clone(),
            amount,
            agent: None,
            verified_at: Timestamp::now(),
            evidence: Bytes::new(),
        };
        Ok((rail, order, usd))
    }

    /// Adds what depends on the offer: who submits the payment, and the request for a facilitator.
    fn apply_offer(
        &self,
        order: &mut Order,
        rail: &Rail,
        offer: &Offer,
        presented: &Presented,
        charge: &Charge<'_>,
    ) {
        let mut extra = Cow::Borrowed(&offer.extra);
        // A facilitator may take turns among its fee payers, and it knows its own.
        if let Signed::Solana(transfer) = &order.signed {
            extra.to_mut().insert("feePayer".to_owned(), transfer.fee_payer().to_string().into());
        }
        let version = if offer.v1 && (presented.version() == 1 || !offer.v2) { 1 } else { 2 };
        let (units, now) = (order.amount.to_string(), Timestamp::now());
        let resource = Resource::new(charge.resource, charge.description);
        let terms = requirements(&rail.network, &units, &extra);
        // Our own copy, so that no payer can choose what a directory says of us.
        let extensions =
            charge.extensions.filter(|_| self.has_bazaar && presented.echoes_bazaar && !rail.is_own);
        order.evidence = Order::evidence(&order.signed, &terms, &resource, extensions, version, now);
        order.agent =
            rail.network.family.agent_key().and_then(|key| Some(extra.get(key)?.as_str()?.to_owned()));
        order.verified_at = now;
    }

    /// Whether we saw for ourselves that a verified payment is its payer's. A facilitator's word is
    /// not enough to spend a credit, since no settlement follows that would show a forgery up.
    pub fn proves_payer(&self, payment: &Payment) -> bool {
        let Some(rail) = self.rail(&payment.payer.asset) else { return false };
        rail.is_own
            || Order::of(payment).is_ok_and(|order| match &order.signed {
                Signed::Evm(authorization) => {
                    authorization.expires() > order.verified_at
                        && evm::Domain::of(&rail.network)
                            .is_some_and(|domain| authorization.is_signed_by_payer(&domain))
                }
                // `Signed::check` refuses these without their payer's signature.
                Signed::Solana(_) | Signed::Icp(_) => true,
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
        match Order::of(payment) {
            Ok(order) => self.bounded(attempt, rail.settler.settle(&order, attempt)).await,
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
        self.rail(asset).is_some_and(|rail| rail.treasury.is_some())
    }

    /// Sends `amount` to `to`, at most once for each `id`, through any crash.
    ///
    /// After `Unknown`, ask again with the same arguments. After `Refused` nothing was paid and
    /// nothing is in flight, and the same `id` may be tried again. There is no other answer but `Landed`.
    pub async fn pay_out(&self, id: Digest, to: &Account, amount: Amount) -> Settlement {
        let found = self.rail(&to.asset).and_then(|rail| Some((rail, rail.treasury.as_ref()?)));
        let Some((rail, treasury)) = found else {
            // Not a refusal: an earlier start may have had the key, and used it.
            return unknown(format!("no payout_key_file is configured for {}", to.asset.network));
        };
        let Some(address) = rail.network.family.address(&to.address) else {
            return refused(format!("the recipient is not {}", rail.network.family.address_form()));
        };
        // Payouts share their tables with payments, whose ids callers can influence.
        let id = Hasher::new("payout").part(id.0).finish();
        self.bounded(Attempt::Later, treasury.pay_out(id, &address, amount)).await
    }

    /// The configured networks, less those that their facilitator is known not to support.
    pub fn networks(&self) -> Vec<NetworkInfo> {
        let listed = self.rails.iter().filter(|rail| !matches!(rail.settler.listing(), Listing::Unlisted(_)));
        listed
            .map(|Rail { network, .. }| NetworkInfo {
                family: network.family.name(),
                chain: network.name.clone(),
                address: network.pay_to.clone(),
                asset: network.asset.clone(),
                rate: network.rate,
                request_amount: network
                    .rate
                    .amount(network.prices.get().request)
                    .expect("the config was checked"),
            })
            .collect()
    }

    /// The first facilitator's URL, without what could be a credential.
    pub fn facilitator(&self) -> Option<String> {
        self.facilitator.clone()
    }

    pub fn is_sandbox(&self) -> bool {
        self.kind == MoneyKind::Sandbox
    }

    fn rail(&self, asset: &Asset) -> Option<&Rail> {
        self.rails.iter().find(|rail| rail.network.asset == *asset)
    }
}
