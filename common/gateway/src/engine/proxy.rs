//! A paid request, from top to bottom.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use tollmesh_core::money::Usd;
use tollmesh_core::payment::PaymentId;
use tollmesh_core::request::{Form, ProxyRequest, Wanted};
use tollmesh_core::run::{Order, RequestOrder, Run, RunId, State};
use tollmesh_core::time::Timestamp;
use tollmesh_payments::Price;
use tollmesh_store::journal::Hold;

use super::flights::{Given, Lead};
use super::look::Look;
use super::{Engine, Means, Money};
use crate::budget::Room;
use crate::failure::Failure;

/// Beyond two upstream time-outs, for how long a caller may go from one failed leader to the next.
const PATIENCE: Duration = Duration::from_secs(120);
/// The least and the most, while a run is held and no flight shows it: for a moment, or on another coordinator.
const LOOK_AGAIN: (Duration, Duration) = (Duration::from_millis(5), Duration::from_millis(50));
/// What a run takes of the in-flight budget before its reply begins: its task and connection.
pub(super) const RUN_BYTES: usize = 32 * 1024;

pub struct Served {
    pub given: Given,
    /// False for the one caller whose call executed it.
    pub cached: bool,
}

impl Served {
    /// For a caller that waited for another's run.
    pub(super) fn shared(given: Given, wanted: &Wanted) -> Result<Self, Failure> {
        if wanted.conflicts_with(given.content()) {
            return Err(Failure::Conflict);
        }
        Ok(Self { given, cached: true })
    }
}

struct Call {
    request: ProxyRequest,
    payment: Option<PaymentId>,
    arrived: Timestamp,
    room: Room,
    /// Set once the caller's means have been examined.
    money: Option<Result<Money, Failure>>,
}

impl Engine {
    pub async fn proxy(
        self: &Arc<Self>,
        request: ProxyRequest,
        means: Means<'_>,
        arrived: Timestamp,
        room: Room,
    ) -> Result<Served, Failure> {
        let mut call = Box::new(Call { request, payment: means.payment_id(), arrived, room, money: None });
        let mut means = Some(means);
        // A prepaid read that gets this far is nearly always new, and a leader looks again anyway.
        if call.request.wanted.safe
            && let Some(balance) = means.take_if(|means| matches!(means, Means::Balance(_)))
        {
            let money = self.check_for(&call.request, balance).await;
            if call.money.insert(money).is_ok()
                && let Ok(lead) = Lead::take(self, &call.request.wanted)
            {
                call = match self.lead(lead, call).await? {
                    ControlFlow::Break(served) => return Ok(served),
                    ControlFlow::Continue(call) => call,
                };
            }
        }
        // With the database away, a cached reply is still served.
        let _ = self.journal.refresh().await;
        loop {
            let look = self.look(&call.request.wanted, call.payment, arrived).await?;
            let waiting = match (look, self.flights.join(&call.request.wanted)) {
                (Look::Reply(reply), _) => return Ok(Served { given: Given::Whole(reply), cached: true }),
                (_, Some(waiting)) => Some(waiting),
                (Look::Busy, None) => self.mirror(&call.request, arrived),
                (Look::Work { run, .. }, None) => {
                    match (run, &call.money, &means) {
                        (Some(_), ..) | (_, Some(Ok(_)), _) => {}
                        (None, Some(Err(failure)), _) => return Err(failure.clone()),
                        (None, None, None | Some(Means::Nothing)) => return Err(Failure::Unpaid(None)),
                        // Before the key is taken, so that a bad payment never holds one.
                        (None, None, Some(_)) => {
                            let money =
                                self.check_for(&call.request, means.take().unwrap_or(Means::Nothing)).await;
                            // A refusal may only mean that a replica has just spent the same payment on this request.
                            if call.money.insert(money).is_err() {
                                continue;
                            }
                        }
                    }
                    match Lead::take(self, &call.request.wanted) {
                        Err(waiting) => Some(waiting),
                        Ok(lead) => {
                            call = match self.lead(lead, call).await? {
                                ControlFlow::Break(served) => return Ok(served),
                                ControlFlow::Continue(call) => call,
                            };
                            None
                        }
                    }
                }
            };
            match waiting {
                None => {
                    let pause = (self.now().since(arrived) / 8).clamp(LOOK_AGAIN.0, LOOK_AGAIN.1);
                    Box::pin(tokio::time::sleep(pause)).await
                }
                Some(waiting) => match waiting.await {
                    Ok(given) => return Served::shared(given?, &call.request.wanted),
                    Err(_vacated) => {}
                },
            }
            if self.now().since(arrived) > PATIENCE + self.journal.limits().upstream_timeout * 2 {
                return Err(Failure::Overloaded("this request's other callers kept it busy"));
            }
        }
    }

    /// In a task of its own: a caller that disconnects cancels nothing. Gives the call back if it has
    /// to look again.
    async fn lead(
        &self,
        mut lead: Lead,
        mut call: Box<Call>,
    ) -> Result<ControlFlow<Served, Box<Call>>, Failure> {
        let wanted = &call.request.wanted;
        let following = if wanted.form == Form::Stream { self.flights.join(wanted) } else { None };
        let work = async move {
            Ok(lead.work(&mut call).await?.map_or(ControlFlow::Continue(call), ControlFlow::Break))
        };
        let task = self.tasks.spawn(work);
        if let Some(following) = following
            && let Ok(Ok(given @ Given::Live(_))) = following.await
        {
            return Ok(ControlFlow::Break(Served { given, cached: false }));
        }
        task.await.map_err(|_| Failure::Internal)?
    }

    async fn check_for(&self, request: &ProxyRequest, means: Means<'_>) -> Result<Money, Failure> {
        let money = self.check(means).await?;
        let executor = if request.job.booking.is_some() { &self.targets } else { &self.executor };
        executor.admit(&request.job).await?;
        Ok(money)
    }

    /// Takes a run that needs no paying for, if it still is one.
    async fn resume(
        &self,
        id: RunId,
        request: &mut ProxyRequest,
    ) -> Result<Option<(Hold, Option<Timestamp>)>, Failure> {
        let safe = request.wanted.safe;
        let held = self.journal.hold(id).await?.filter(|(_, run)| match run.state {
            State::Done(life) => safe && !life.credited && self.journal.reply_bytes(id) == 0,
            state => matches!(state, State::Paid { .. }),
        });
        if let (Some((_, run)), Some(booking)) = (&held, &mut request.job.booking) {
            booking.price = self.price_paid(id, run, booking.price)?;
        }
        Ok(held.map(|(hold, run)| (hold, run.tender().map(|_| run.deadline))))
    }

    /// What a target is told of a run whose route now costs `price`: what it was told before, and never too much.
    fn price_paid(&self, id: RunId, run: &Run, price: Usd) -> Result<Usd, Failure> {
        if run.is_unanswered() {
            return Ok(self.kept_price(id)?.unwrap_or(price));
        }
        let due = self
            .settler
            .debit(&self.journal.asset_of(run)?, Price::Usd(price))
            .filter(|due| *due > run.amount);
        Ok(due.and_then(|due| price.times(run.amount.units(), due.units())).unwrap_or(price))
    }
}

impl Lead {
    async fn work(&mut self, call: &mut Call) -> Result<Option<Served>, Failure> {
        let engine = &self.engine;
        let wanted = &call.request.wanted;
        // Only now that the key is ours can nothing change under this look.
        let (run, shelf) = match engine.look(wanted, call.payment, call.arrived).await? {
            Look::Reply(reply) => return Ok(Some(Served { given: Given::Whole(reply), cached: true })),
            Look::Busy => return Ok(None),
            Look::Work { run, shelf } => (run, shelf),
        };
        call.room.take(RUN_BYTES)?;
        let (hold, owed_until) = match run {
            Some(run) => {
                let Some(resumed) = Box::pin(engine.resume(run, &mut call.request)).await? else {
                    return Ok(None);
                };
                // What made it free may not be on the disk yet.
                engine.journal.commit().await?;
                resumed
            }
            None => {
                let Some(Ok(money)) = &call.money else { return Ok(None) };
                let (order, sought) =
                    (Order::Request(RequestOrder::of(wanted)), Some((wanted, call.arrived)));
                let price = call
                    .request
                    .job
                    .booking
                    .as_ref()
                    .map_or(Price::Request, |booking| Price::Usd(booking.price));
                let Some(hold) = engine.collect_for(sought, order, money, price).await? else {
                    return Ok(None);
                };
                let is_payment = matches!(money, Money::Payment(_));
                (hold, is_payment.then(|| engine.now() + engine.journal.limits().payment_window))
            }
        };
        let landing = engine.execute(hold, &call.request, shelf, owed_until, &mut call.room).await;
        self.landing = Some(landing.clone());
        landing.map(|reply| Some(Served { given: Given::Whole(reply), cached: false }))
    }
}
