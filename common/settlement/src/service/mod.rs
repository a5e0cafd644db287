//! `PaymentService` finds the rail for each payment, and has it verified, settled or paid out.

mod offers;
mod settle;
mod verify;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tollmesh_core::money::{Amount, Price, Rate, Usd};
use tollmesh_core::payment::{Asset, MoneyKind, Payment};
use tollmesh_core::reloadable::Reloadable;
use tollmesh_payments::error::Unavailable;
use tollmesh_program::problems::{Code, Problems, Severity};
use tollmesh_store::Records;

use crate::config::{ConfigError, PaymentsConfig};
use crate::rail::{OpenError, Rail, RailBuilder};
use crate::scheme::Support;
use crate::store::SettlementStore;
use crate::upto::{Permit, UptoRail};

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

    /// `None` for a payment in another scheme than `upto`.
    pub(crate) fn permit_of(&self, payment: &Payment) -> Option<(&UptoRail, Permit)> {
        let permit = Permit::of(payment)?;
        Some((self.rail(&payment.payer.asset)?.upto.as_ref()?, permit))
    }

    pub(crate) fn rail(&self, asset: &Asset) -> Option<&Rail> {
        self.rails.iter().find(|rail| rail.network.asset == *asset)
    }
}
