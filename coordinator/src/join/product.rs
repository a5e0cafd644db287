//! A place in the network as a product: the phases of one join.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tokio::sync::OwnedMutexGuard;
use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{ProductKind, State};
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{
    AuthorizeError, Authorized, Buyer, Engine, EngineError, Funding, Lookup, Product, PurchaseRequest,
    SpendingLimit, VerifiedCredential, authorize_purchase,
};
use tollmesh_gateway::error::ApiError;
use tollmesh_store::JournalError;
use tollmesh_store::journal::{BeginError, Lock, RunLock};

use super::pending;
use crate::error::NodeRouteError;
use crate::membership::PendingJoin;
use crate::record::{BenchmarkResult, JoinRequest, Record};
use crate::state::Coordinator;

const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// How long a repeat waits for the call that first brought its payment, and how long a join waits for its turn.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct Join {
    coordinator: Arc<Coordinator>,
    form: JoinRequest,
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
    /// If so, the reservation outlives its caller, for as long as its run does.
    may_be_paid: AtomicBool,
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
            let (mut membership, id) = (self.coordinator.registry.membership.write(), self.record.id());
            if *self.may_be_paid.get_mut() {
                membership.abandon_join(id)
            } else {
                membership.remove_pending_join(id)
            }
        }
    }
}

impl Product for Join {
    type Output = Record;
    type Error = NodeRouteError;
    type Leader = Reservation;
    type Executed = RunLock;

    async fn look_up(
        &mut self,
        _: &Arc<Engine>,
        _: &mut Buyer<'_>,
    ) -> Result<Lookup<Record>, NodeRouteError> {
        // Validated first: the clash that it finds may be this same join, sent twice.
        let validated = self.validate();
        self.earlier_join().await?.map_or_else(|| validated.map(|()| Lookup::New), Ok)
    }

    async fn wait(&mut self, _: &Arc<Engine>) -> Result<Option<Record>, NodeRouteError> {
        if self.waiting_since.get_or_insert_with(Instant::now).elapsed() > WAIT_TIMEOUT {
            return Err(EngineError::SettlementPending.into());
        }
        tokio::time::sleep(POLL_INTERVAL).await;
        Ok(None)
    }

    async fn lead(
        &mut self,
        engine: &Engine,
        funding: &Funding,
    ) -> Result<Option<Reservation>, NodeRouteError> {
        // A join that was paid for earlier is finished in the background, never by a caller.
        let Funding::Caller { credential, limit } = funding else { return Err(EngineError::Internal.into()) };
        match self.reserve(engine, credential, limit.as_ref()).await {
            // Another call may have brought the same payment meanwhile.
            Err(error) => self.earlier_join().await?.map_or(Err(error), |_| Ok(None)),
            Ok(reservation) => Ok(Some(reservation)),
        }
    }

    async fn authorize(
        &mut self,
        engine: &Engine,
        reservation: &Reservation,
        funding: Funding,
    ) -> Result<Authorized, AuthorizeError> {
        let (terms, price) = (reservation.record.bytes(), Usd::dollars(reservation.record.price_usd));
        let request = PurchaseRequest {
            product: ProductKind::Join,
            terms,
            price,
            idempotency_key: None,
            deposit_to: None,
        };
        reservation.may_be_paid.store(true, Relaxed);
        let authorized = reservation.guard(authorize_purchase(engine, funding, &request)).await?;
        if let Err(
            AuthorizeError::PaymentUsed
            | AuthorizeError::Failed(
                EngineError::Unpaid(_)
                | EngineError::OutOfStep
                | EngineError::PaymentsUnavailable(_)
                | EngineError::UnknownKey
                | EngineError::Overloaded(_)
                | EngineError::LimitReached(_),
            ),
        ) = authorized
        {
            reservation.may_be_paid.store(false, Relaxed);
        }
        authorized
    }

    /// The benchmark and the DNS records came before the money, so that a failure of either costs nothing.
    async fn execute(
        &mut self,
        _: &Engine,
        _: &Reservation,
        authorized: Authorized,
    ) -> Result<RunLock, NodeRouteError> {
        Ok(authorized.into_lock())
    }

    async fn capture(
        &mut self,
        _: &Arc<Engine>,
        mut reservation: Reservation,
        lock: RunLock,
    ) -> Result<Option<Record>, NodeRouteError> {
        self.coordinator.register(lock, reservation.record.clone()).await?;
        reservation.has_joined = true;
        Ok(Some(reservation.record.clone()))
    }
}

fn too_low(credential: &VerifiedCredential) -> EngineError {
    let is_voucher = matches!(credential, VerifiedCredential::Voucher(..));
    if is_voucher { EngineError::OutOfStep } else { BeginError::BalanceTooLow.into() }
}

impl Join {
    pub fn new(
        coordinator: Arc<Coordinator>,
        form: JoinRequest,
        payment: Option<PaymentId>,
        offered_price: u32,
    ) -> Self {
        Self { coordinator, form, payment, offered_price, waiting_since: None }
    }

    /// What there is for a payment that already has a place or a run. `None` if it has neither.
    async fn earlier_join(&self) -> Result<Option<Lookup<Record>>, NodeRouteError> {
        let Some(payment) = self.payment else { return Ok(None) };
        let Coordinator { registry, journal, .. } = &*self.coordinator;
        let is_pending = registry
            .membership
            .read()
            .pending_joins()
            .values()
            .any(|pending| pending.payment == Some(payment));
        let Some(stored) = journal.runs.live_of_payment(payment).await? else {
            return Ok(is_pending.then_some(Lookup::InProgress));
        };
        let run = &stored.run;
        let record = pending::record_of(run).transpose()?.filter(|record| record.form == self.form);
        let record = record.ok_or(EngineError::from(BeginError::PaymentUsed))?;
        if run.is_pending() && stored.owner.is_none() {
            return Err(EngineError::SettlementPending.into());
        }
        Ok(Some(if run.state == State::Delivered && !is_pending {
            Lookup::Answered(record)
        } else {
            Lookup::InProgress
        }))
    }

    fn validate(&self) -> Result<(), NodeRouteError> {
        let registry = &self.coordinator.registry;
        let membership = registry.membership.read();
        if let Some(conflict) = membership.conflict(&self.form) {
            return Err(conflict.into());
        }
        self.coordinator.check_can_pay_nodes()?;
        if membership.link_of(&self.form.key).is_none() {
            self.form.endpoint(registry.upstream.dialer.guard).map_err(ApiError::from)?;
        }
        self.check_room(membership.size())
    }

    fn check_room(&self, size: usize) -> Result<(), NodeRouteError> {
        if size >= self.coordinator.registry.settings.nodes.max_nodes {
            return Err(EngineError::Overloaded("this network takes no more nodes").into());
        }
        Ok(())
    }

    /// Benchmarks the node, takes a place for it, and makes its DNS records.
    async fn reserve(
        &self,
        engine: &Engine,
        credential: &VerifiedCredential,
        limit: Option<&SpendingLimit>,
    ) -> Result<Reservation, NodeRouteError> {
        let coordinator = &self.coordinator;
        // A benchmark takes one of a few places, so it is not for a balance that could never pay.
        if self.balance_left(credential).await?.is_some_and(|left| left < Usd::dollars(self.offered_price)) {
            return Err(too_low(credential).into());
        }
        let benchmark = coordinator.benchmark(
            &self.form,
            coordinator.registry.upstream.dialer.guard,
            credential.caller(),
        );
        let findings = engine.stopping.run_until_cancelled(benchmark).await;
        let findings = findings.ok_or(EngineError::Overloaded("the gateway is stopping"))??;

        // Other coordinators learn of a place only once its payment is bound, so their joins take turns.
        let mut turn = None;
        if engine.journal.cluster.is_shared() {
            let locking = async {
                (coordinator.joining.clone().lock_owned().await, engine.journal.cluster.lock("joins").await)
            };
            let locked = tokio::time::timeout(WAIT_TIMEOUT, locking).await;
            let (own_turn, lock) = locked.map_err(|_| EngineError::Overloaded("other nodes are joining"))?;
            turn = Some((lock?, own_turn));
            coordinator.sync_pending_joins().await?;
        }
        let left = self.balance_left(credential).await?;
        let record = self.add_pending_join(findings, credential, limit, left.unwrap_or_default())?;
        let reservation = Reservation {
            coordinator: coordinator.clone(),
            record,
            has_joined: false,
            may_be_paid: AtomicBool::new(false),
            turn,
        };
        reservation.guard(coordinator.names.publish(reservation.record.id())).await?.map_err(|error| {
            tracing::warn!("a join was refused, since its DNS records could not be made: {error:#}");
            NodeRouteError::Dns
        })?;
        Ok(reservation)
    }

    /// `None` if a payment pays.
    async fn balance_left(&self, credential: &VerifiedCredential) -> Result<Option<Usd>, JournalError> {
        let balances = &self.coordinator.journal.balances;
        let (asset, left) = match credential {
            VerifiedCredential::Balance(key) => (&key.buyer.asset, balances.left(key).await?),
            VerifiedCredential::Proof(proof) => {
                (&proof.0.payer.asset, balances.credit(&proof.0.payer).await?)
            }
            VerifiedCredential::Voucher(voucher, channel) => {
                let committed = self.coordinator.journal.channels.usage(channel).await?.committed;
                (
                    &channel.terms.payer.asset,
                    voucher.signed.amount.min(channel.backed()).saturating_minus(committed),
                )
            }
            VerifiedCredential::Payment(..) => return Ok(None),
        };
        Ok(Some(self.coordinator.checkout.payments.usd(asset, left).unwrap_or_default()))
    }

    /// `left` is what the balance or the credit holds, if one pays.
    fn add_pending_join(
        &self,
        findings: BenchmarkResult,
        credential: &VerifiedCredential,
        limit: Option<&SpendingLimit>,
        left: Usd,
    ) -> Result<Record, NodeRouteError> {
        let mut membership = self.coordinator.registry.membership.write();
        if let Some(conflict) = membership.conflict(&self.form) {
            return Err(conflict.into());
        }
        self.check_room(membership.size())?;
        let (price, offered) = (membership.price(), self.offered_price);
        let (payment, balance) = match credential {
            VerifiedCredential::Payment(..)
            | VerifiedCredential::Proof(_)
            | VerifiedCredential::Voucher(..)
                if price != offered =>
            {
                let why = format!("the price has become ${price}; the payment of ${offered} was not taken");
                return Err(EngineError::Unpaid(Some(why.into())).into());
            }
            VerifiedCredential::Payment(payment, _) => (Some(payment.id), None),
            VerifiedCredential::Proof(proof) if left < Usd::dollars(price) => {
                return Err(proof.1.clone().into());
            }
            VerifiedCredential::Proof(proof) => (Some(proof.0.id), None),
            VerifiedCredential::Balance(key) => (None, Some(key.digest)),
            VerifiedCredential::Voucher(voucher, _) => (None, Some(voucher.terms.id)),
        };
        // A place raises the price for others, so a balance or a channel gets none that it cannot or may not pay for.
        if balance.is_some() {
            limit.map(|limit| limit.check(Usd::dollars(price))).transpose()?;
            let promised = membership.pending_joins().values().filter(|pending| pending.balance == balance);
            let needed = promised.fold(price, |sum, pending| sum + pending.record.price_usd);
            if left < Usd::dollars(needed) {
                return Err(too_low(credential).into());
            }
        }
        let percent = self.coordinator.registry.settings.nodes.earnings_percent;
        let record = Record::new(self.form.clone(), findings, price, percent, Timestamp::now());
        membership.add_pending_join(PendingJoin {
            record: record.clone(),
            payment,
            balance,
            is_attended: true,
        });
        Ok(record)
    }
}
