//! A place in the network as a product: the phases of one join.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::OwnedMutexGuard;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{Goods, State};
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::engine::{
    AuthorizeError, Authorized, Buyer, Engine, Funding, Lookup, Product, PurchaseRequest, Sold,
    SpendingLimit, VerifiedCredential, authorize, order_for,
};
use tollmesh_gateway::failure::Failure;
use tollmesh_payments::Price;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BeginError, Hold, Lock};

use super::places;
use crate::Coordinator;
use crate::record::{Findings, Form, Record};
use crate::refusal::Refusal;
use crate::roster::Place;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a repeat waits for the call that first brought its payment, and how long a join waits for its turn.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Join {
    coordinator: Arc<Coordinator>,
    form: Form,
    payment: Option<PaymentId>,
    /// In dollars, as it was when the call came.
    offered_price: u32,
    waiting_since: Option<Instant>,
}

/// A place that is kept for a node while it pays. Dropping it gives the place up, unless the node has joined.
pub(super) struct Reservation {
    coordinator: Arc<Coordinator>,
    record: Record,
    has_joined: bool,
    /// In a cluster, this process's turn and the lock among all coordinators.
    turn: Option<(Lock, OwnedMutexGuard<()>)>,
}

impl Reservation {
    /// Drops `work` if the lock is lost.
    async fn guard<T>(&self, work: impl Future<Output = T>) -> Result<T, JournalError> {
        match &self.turn {
            Some((lock, _)) => lock.guard(work).await,
            None => Ok(work.await),
        }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if !self.has_joined {
            self.coordinator.abandon_place(self.record.id());
        }
    }
}

impl Product for Join {
    type Output = Record;
    type Error = Refusal;
    type Leader = Reservation;
    type Executed = Hold;

    async fn look_up(&mut self, _: &Arc<Engine>, _: &mut Buyer<'_>) -> Result<Lookup<Record>, Refusal> {
        // Validated first: the clash that it finds may be this same join, sent twice.
        let validated = self.validate();
        self.earlier_join()?.map_or_else(|| validated.map(|()| Lookup::New), Ok)
    }

    async fn wait(&mut self, _: &Arc<Engine>) -> Result<Option<Record>, Refusal> {
        if self.waiting_since.get_or_insert_with(Instant::now).elapsed() > WAIT_TIMEOUT {
            return Err(Failure::SettlementPending.into());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        Ok(None)
    }

    async fn lead(&mut self, engine: &Engine, funding: &Funding) -> Result<Option<Reservation>, Refusal> {
        // A join that was paid for earlier is finished in the background, never by a caller.
        let Funding::Caller { credential, limit } = funding else { return Err(Failure::Internal.into()) };
        match self.reserve(engine, credential, limit.as_ref()).await {
            // Another call may have brought the same payment meanwhile.
            Err(_) if self.earlier_join()?.is_some() => Ok(None),
            reserved => reserved.map(Some),
        }
    }

    async fn authorize(
        &mut self,
        engine: &Engine,
        reservation: &Reservation,
        funding: Funding,
    ) -> Result<Authorized, AuthorizeError> {
        let (terms, price) = (reservation.record.bytes(), Usd::dollars(reservation.record.price_usd));
        let order = order_for(
            &engine.journal,
            &PurchaseRequest { goods: Goods::Join, terms, price, idempotency_key: None },
        );
        reservation
            .guard(authorize(engine, funding, Sold { order, price: Price::Usd(price), claim: None }))
            .await?
    }

    /// The benchmark and the DNS records came before the money, so that a failure of either costs nothing.
    async fn execute(
        &mut self,
        _: &Engine,
        _: &Reservation,
        authorized: Authorized,
    ) -> Result<Hold, Refusal> {
        Ok(authorized.into_hold())
    }

    async fn capture(
        &mut self,
        _: &Engine,
        mut reservation: Reservation,
        hold: Hold,
    ) -> Result<Option<Record>, Refusal> {
        self.coordinator.register(hold, reservation.record.clone()).await?;
        reservation.has_joined = true;
        Ok(Some(reservation.record.clone()))
    }
}

impl Join {
    pub fn new(
        coordinator: Arc<Coordinator>,
        form: Form,
        payment: Option<PaymentId>,
        offered_price: u32,
    ) -> Self {
        Self { coordinator, form, payment, offered_price, waiting_since: None }
    }

    /// What there is for a payment that already has a place or a run. `None` if it has neither.
    fn earlier_join(&self) -> Result<Option<Lookup<Record>>, Refusal> {
        let Some(payment) = self.payment else { return Ok(None) };
        let Coordinator { fleet, gateway, .. } = &*self.coordinator;
        let has_place = fleet.roster.read().places().values().any(|place| place.payment == Some(payment));
        let Some((_, run, is_held)) = gateway.base.journal.run_of_payment(payment)? else {
            return Ok(has_place.then_some(Lookup::InProgress));
        };
        let record = places::record_of(&run).transpose()?.filter(|record| record.form == self.form);
        let record = record.ok_or(Failure::from(BeginError::PaymentUsed))?;
        if run.is_pending() && !is_held {
            return Err(Failure::SettlementPending.into());
        }
        Ok(Some(if run.state == State::Delivered && !has_place {
            Lookup::Answered(record)
        } else {
            Lookup::InProgress
        }))
    }

    fn validate(&self) -> Result<(), Refusal> {
        let fleet = &self.coordinator.fleet;
        let roster = fleet.roster.read();
        if let Some(clash) = roster.clash(&self.form) {
            return Err(clash.into());
        }
        if roster.link_of(&self.form.key).is_none() {
            self.form.endpoint(fleet.upstream.dialer.guard).map_err(Failure::from)?;
        }
        self.check_room(roster.size())
    }

    fn check_room(&self, size: usize) -> Result<(), Refusal> {
        if size >= self.coordinator.fleet.settings.nodes.max_nodes {
            return Err(Failure::Overloaded("this network takes no more nodes").into());
        }
        Ok(())
    }

    /// Benchmarks the node, takes a place for it, and makes its DNS records.
    async fn reserve(
        &self,
        engine: &Engine,
        credential: &VerifiedCredential,
        limit: Option<&SpendingLimit>,
    ) -> Result<Reservation, Refusal> {
        let coordinator = &self.coordinator;
        let benchmark = coordinator.benchmark(&self.form, coordinator.fleet.upstream.dialer.guard);
        let findings = engine.stopping.run_until_cancelled(benchmark).await;
        let findings = findings.ok_or(Failure::Overloaded("the gateway is stopping"))??;

        // Other coordinators learn of a place only once its payment is bound, so their joins take turns.
        let mut turn = None;
        if engine.journal.is_shared() {
            let locking = async {
                (coordinator.joining.clone().lock_owned().await, engine.journal.lock("joins").await)
            };
            let locked = tokio::time::timeout(WAIT_TIMEOUT, locking).await;
            let (own_turn, lock) = locked.map_err(|_| Failure::Overloaded("other nodes are joining"))?;
            turn = Some((lock?, own_turn));
            coordinator.sync_places()?;
        }
        let record = self.take_place(findings, credential, limit)?;
        let reservation = Reservation { coordinator: coordinator.clone(), record, has_joined: false, turn };
        reservation.guard(coordinator.names.publish(reservation.record.id())).await?.map_err(|error| {
            tracing::warn!("a join was refused, since its DNS records could not be made: {error:#}");
            Refusal::Dns
        })?;
        Ok(reservation)
    }

    fn take_place(
        &self,
        findings: Findings,
        credential: &VerifiedCredential,
        limit: Option<&SpendingLimit>,
    ) -> Result<Record, Refusal> {
        let mut roster = self.coordinator.fleet.roster.write();
        if let Some(clash) = roster.clash(&self.form) {
            return Err(clash.into());
        }
        self.check_room(roster.size())?;
        let (price, offered) = (roster.price(), self.offered_price);
        let (payment, balance) = match credential {
            VerifiedCredential::Payment(_) if price != offered => {
                let why = format!("the price has become ${price}; the payment of ${offered} was not taken");
                return Err(Failure::Unpaid(Some(why)).into());
            }
            VerifiedCredential::Payment(payment) => (Some(payment.id), None),
            // A place raises the price for others, so a balance gets none that it cannot or may not pay for.
            VerifiedCredential::Balance(key) => {
                limit.map(|limit| limit.check(Usd::dollars(price))).transpose()?;
                let base = &self.coordinator.gateway.base;
                let left = base
                    .journal
                    .balance(*key)?
                    .and_then(|(_, own)| base.till.usd(&own.buyer.asset, own.left));
                let promised = roster.places().values().filter(|place| place.balance == Some(*key));
                let needed = promised.fold(price, |sum, place| sum + place.record.price_usd);
                if left.unwrap_or_default() < Usd::dollars(needed) {
                    return Err(Failure::from(BeginError::BalanceTooLow).into());
                }
                (None, Some(*key))
            }
        };
        let record = Record::new(self.form.clone(), findings, price, Timestamp::now());
        roster.take_place(Place { record: record.clone(), payment, balance, is_attended: true });
        Ok(record)
    }
}
