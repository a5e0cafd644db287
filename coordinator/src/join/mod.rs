//! `POST /node/join`: validate, challenge, verify, benchmark, take a place, DNS, settle, register.
//!
//! Until its payment is bound, a join lives only in memory, so a failure or a crash leaves nothing.
//! From then on it is a run in the journal, which [`Coordinator::tend_places`] sees to its end.

mod benchmark;
mod form;
mod payload;
mod places;

use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use http::{HeaderMap, Method};
use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::run::{self, Goods, Run};
use tollmesh_core::time::Timestamp;
use tollmesh_gateway::discovery::{Described, Operation};
use tollmesh_gateway::engine::{Means, Money, Wish};
use tollmesh_gateway::failure::Failure;
use tollmesh_gateway::http::{Sale, secret_json};
use tollmesh_payments::{Charge, Price};
use tollmesh_store::journal::BeginError;

pub use self::benchmark::{Benchmarks, PASS_MARK};
use crate::Coordinator;
use crate::fields::{BODY_BYTES_MAX, Fields};
use crate::record::{Findings, Form, Record};
use crate::refusal::Refusal;
use crate::replies::{Joined, Standing};
use crate::roster::{Place, join_price};

const LOOK_AGAIN: Duration = Duration::from_millis(50);
/// How long a repeat waits for the call that first brought its payment, and a join for its turn.
const PATIENCE: Duration = Duration::from_secs(30);

pub static JOIN: Described = Described::new(|| {
    Operation::new::<Joined>(Method::POST, "/node/join", "A node's place in the network")
        .costing(|_| [0, usize::MAX].map(|nodes| Price::Usd(Usd::dollars(join_price(nodes)))))
        .body(Form::schema())
        .failing(&[403, 409])
});

pub async fn route(
    State(coordinator): State<Arc<Coordinator>>,
    request: Request,
) -> Result<Response, Failure> {
    let (began, gateway) = (Instant::now(), &coordinator.gateway);
    let (head, body) = request.into_parts();
    let fields =
        Fields::parse(&gateway.read_body(body, BODY_BYTES_MAX, &mut gateway.base.budget.room()).await?)?;

    let resource = format!("{}/node/join", gateway.url_for(&head.headers));
    let price = coordinator.fleet.roster.read().price();
    let charge = charge(price, &resource);
    let (sale, means) = Sale::open(gateway, &charge, &head.headers);
    let result = match means {
        Means::Nothing if fields.is_empty() => Err(Failure::Unpaid(None).into()),
        means => coordinator.join(Form::read(&fields)?, means, price).await,
    };
    Ok(match result {
        Ok(record) => sale.close(Ok(coordinator.joined(&record, began)), is_join).await,
        Err(Refusal::Gateway(unpaid @ Failure::Unpaid(_))) => coordinator.challenge(&resource, unpaid).await,
        Err(refusal) => refusal.into_response(),
    })
}

fn charge(dollars: u32, resource: &str) -> Charge<'_> {
    Charge { without_icp: true, ..JOIN.charge(Price::Usd(Usd::dollars(dollars)), resource) }
}

fn is_join(run: &Run) -> bool {
    run.purchase().is_some_and(|purchase| purchase.goods == Goods::Join)
}

impl Coordinator {
    /// At the price of this moment, which other joins may have raised since the call began.
    async fn challenge(&self, resource: &str, unpaid: Failure) -> Response {
        let price = self.fleet.roster.read().price();
        let charge = charge(price, resource);
        let (sale, _) = Sale::open(&self.gateway, &charge, &HeaderMap::new());
        sale.close(Err(unpaid), is_join).await
    }

    async fn join(self: &Arc<Self>, form: Form, means: Means<'_>, price: u32) -> Result<Record, Refusal> {
        let (engine, payment) = (&self.gateway.engine, means.payment_id());
        if let Some(record) = self.join_again(&form, payment).await? {
            return Ok(record);
        }
        let joining = async {
            self.validate(&form)?;
            let money = engine.check(means).await?;
            let task = engine.tasks.spawn(self.clone().work_on(form.clone(), money, price));
            task.await.map_err(|_| Failure::Internal)?
        };
        match joining.await {
            // Another call may have brought the same payment meanwhile.
            Err(refusal) => self.join_again(&form, payment).await?.ok_or(refusal),
            joined => joined,
        }
    }

    fn validate(&self, form: &Form) -> Result<(), Refusal> {
        let roster = self.fleet.roster.read();
        if let Some(clash) = roster.clash(form) {
            return Err(clash.into());
        }
        if roster.link_of(&form.key).is_none() {
            form.endpoint(self.fleet.upstream.dialer.guard).map_err(Failure::from)?;
        }
        self.check_room(roster.size())
    }

    fn check_room(&self, size: usize) -> Result<(), Refusal> {
        if size >= self.fleet.settings.nodes.max_nodes {
            return Err(Failure::Overloaded("this network takes no more nodes").into());
        }
        Ok(())
    }

    async fn work_on(self: Arc<Self>, form: Form, money: Money, price: u32) -> Result<Record, Refusal> {
        let engine = &self.gateway.engine;
        let findings = engine
            .stopping
            .run_until_cancelled(self.benchmark(&form, self.fleet.upstream.dialer.guard))
            .await;
        let findings = findings.ok_or(Failure::Overloaded("the gateway is stopping"))??;
        let journal = &self.gateway.base.journal;
        if !journal.is_shared() {
            return self.pay_for_place(form, findings, money, price).await;
        }
        // A place is known to other coordinators only once its payment is bound, so their joins take turns.
        let locking = async { (self.joining.lock().await, journal.lock("joins").await) };
        let locked = tokio::time::timeout(PATIENCE, locking).await;
        let (_turn, lock) = locked.map_err(|_| Failure::Overloaded("other nodes are joining"))?;
        let (lock, id) = (lock?, form.key.node_id());
        self.sync_places()?;
        let paying = lock.guard(self.pay_for_place(form, findings, money, price)).await;
        paying.inspect_err(|_| self.abandon_place(id))?
    }

    async fn pay_for_place(
        &self,
        form: Form,
        findings: Findings,
        money: Money,
        price: u32,
    ) -> Result<Record, Refusal> {
        let engine = &self.gateway.engine;
        let record = self.take_place(form, findings, &money, price)?;
        let id = record.id();
        let paying = async {
            self.names.publish(id).await.map_err(|error| {
                tracing::warn!("a join was refused, since its DNS records could not be made: {error:#}");
                Refusal::Dns
            })?;
            let price = Usd::dollars(record.price_usd);
            let order =
                engine.order_for(&Wish { goods: Goods::Join, terms: record.bytes(), price, claim: None });
            let hold = engine.collect(order, money, Price::Usd(price)).await?;
            Ok(self.register(hold, record.clone()).await?)
        };
        let result = paying.await;
        if result.is_err() {
            self.abandon_place(id);
        }
        result.map(|()| record)
    }

    fn take_place(
        &self,
        form: Form,
        findings: Findings,
        money: &Money,
        offered: u32,
    ) -> Result<Record, Refusal> {
        let mut roster = self.fleet.roster.write();
        if let Some(clash) = roster.clash(&form) {
            return Err(clash.into());
        }
        self.check_room(roster.size())?;
        let price = roster.price();
        let (payment, balance) = match money {
            Money::Payment(_) if price != offered => {
                let why = format!("the price has become ${price}; the payment of ${offered} was not taken");
                return Err(Failure::Unpaid(Some(why)).into());
            }
            Money::Payment(payment) => (Some(payment.id), None),
            // A place raises the price for others, so a balance gets none that it cannot pay for.
            Money::Balance(key) => {
                let base = &self.gateway.base;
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
        let record = Record::new(form, findings, price, Timestamp::now());
        roster.take_place(Place { record: record.clone(), payment, balance, is_attended: true });
        Ok(record)
    }

    /// The answer for a payment that already has a place or a run; `None` if it has neither.
    async fn join_again(&self, form: &Form, payment: Option<PaymentId>) -> Result<Option<Record>, Refusal> {
        let Some(payment) = payment else { return Ok(None) };
        let began = Instant::now();
        loop {
            let has_place =
                self.fleet.roster.read().places().values().any(|place| place.payment == Some(payment));
            match self.gateway.base.journal.run_of_payment(payment)? {
                None if !has_place => return Ok(None),
                None => {}
                Some((_, run, is_held)) => {
                    let record = places::record_of(&run).transpose()?.filter(|record| record.form == *form);
                    let record = record.ok_or(Failure::from(BeginError::PaymentUsed))?;
                    if run.state == run::State::Delivered && !has_place {
                        return Ok(Some(record));
                    }
                    if run.is_pending() && !is_held {
                        return Err(Failure::SettlementPending.into());
                    }
                }
            }
            if began.elapsed() > PATIENCE {
                return Err(Failure::SettlementPending.into());
            }
            tokio::time::sleep(LOOK_AGAIN).await;
        }
    }

    fn joined(&self, record: &Record, began: Instant) -> Response {
        let (Record { form, findings, .. }, id) = (record, record.id());
        let every = self.fleet.settings.nodes.heartbeat_interval.as_secs();
        let every = if every == 300 { "5 minutes".to_owned() } else { format!("{every} seconds") };
        let unanswered = form
            .addresses()
            .filter(|address| !address.is_unspecified() && !findings.answered_on.contains(address));
        let unanswered = unanswered.map(|address| {
            format!(
                "The node did not answer on {address}, port {}, so that address has no DNS record",
                form.port
            )
        });
        let steps = [
            "DNS propagation may take up to 5 minutes".to_owned(),
            format!("Send heartbeat every {every} to /node/heartbeat/{id}"),
            format!("Monitor status at /node/status/{id}"),
        ];
        secret_json(&Joined {
            success: true,
            node_id: id.to_string(),
            domain: self.fleet.domain(id),
            status: "active",
            standing: Standing::of(record),
            price_paid: record.price_usd,
            processing_time_ms: began.elapsed().as_millis() as u64,
            next_steps: steps.into_iter().chain(unanswered).collect(),
        })
    }
}
