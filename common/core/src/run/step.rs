//! Every transition of every paid route, as one function of a run, an event and the time.

use std::time::Duration;

use bytes::Bytes;

use super::{FundingSource, Order, ProductKind, Run, Service, State};
use crate::digest::Digest;
use crate::money::{Amount, Usd};
use crate::payment::Settlement;
use crate::reply::{Freshness, Outcome};
use crate::time::Timestamp;

/// Up to this much, a transfer that may have been for another seller still buys one request.
const UNATTRIBUTED_USD_MAX: Usd = Usd::micros(10_000);
pub const TOKEN_LIFE: Duration = Duration::from_secs(60);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Settled(Settlement),
    /// The upstream is connected, and `content` is about to be sent.
    Connected {
        content: Option<Digest>,
    },
    /// The node that was handed a write says that it reached nobody.
    NeverConnected,
    /// The upstream marked a read's reply as private, so the run moves from the shared key to its payer's own.
    MadePrivate,
    Replied {
        freshness: Freshness,
        content: Option<Digest>,
    },
    /// A read's reply broke off after some of it was delivered. `is_last` if it has no free rerun left.
    BrokeOff {
        is_last: bool,
    },
    /// What was bought is being handed to its buyer.
    Delivered,
    /// A session's token is being spent, or a slice comes into use. From now on it costs at least `least`.
    Opened {
        least: Amount,
    },
    /// The session never began. Its token is good again until `expires`, and a slice goes back.
    NeverOpened {
        expires: Timestamp,
    },
    /// All that a session has used so far.
    Used(Amount),
    Closed {
        used: Amount,
    },
    Restarted,
    /// Its caller was refused before any work began, and before any attempt to settle.
    Cancelled,
    /// Its payment has turned out never to have landed.
    Revoked,
    /// Time has passed.
    Tick,
}

/// What a step does to money. The journal applies it in the same write as the new state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct Effect {
    /// The run's amount has arrived.
    pub received: bool,
    /// Goes back to where it came from: the payer's credit, or its balance.
    pub refund: Amount,
    /// The worth of the work just finished, of which its node gets a share.
    pub earned: Amount,
    /// The run's amount goes into a balance.
    pub deposits: bool,
    /// The run is over.
    pub ends: bool,
    /// No money ever moved, so the payment is not used up.
    pub releases: bool,
}

/// The event cannot happen in the run's state, which is left as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the run is not in a state that allows this")]
pub struct IllegalTransition;

impl Run {
    pub fn step(
        &mut self,
        event: Event,
        now: Timestamp,
        window: Duration,
    ) -> Result<Effect, IllegalTransition> {
        let safe = self.request().map(|order| order.safe);
        let service = self.request().map(|order| order.service);
        let product = self.purchase().map(|purchase| purchase.product);
        let is_due = self.due().is_some_and(|due| due <= now);
        let (is_slice, opened) =
            (product == Some(ProductKind::Slice), State::InSession { used: Amount::ZERO });
        let nothing = Effect::default();
        let ending = |refund| Effect { refund, ends: true, ..nothing };
        let earning = |earned| Effect { earned, ..nothing };

        let (state, effect) = match (self.state, event) {
            (State::Settling | State::Overdue, Event::Settled(how)) => {
                return Ok(self.settle(how, now, window));
            }
            (State::Settling, Event::Tick) if is_due => (State::Overdue, nothing),

            (State::Paid { .. }, Event::Connected { content }) if safe.is_some() => {
                self.executes(content);
                let may_repeat = safe == Some(true) || service == Some(Service::Resent);
                (if may_repeat { State::Paid { connected: true } } else { State::Sent }, nothing)
            }
            (State::Paid { connected }, Event::Tick) if is_due => {
                let is_served = connected && service == Some(Service::Proxy);
                (self.state, ending(if is_served { Amount::ZERO } else { self.amount }))
            }
            (State::Paid { .. }, Event::Replied { freshness, content }) if safe == Some(true) => {
                self.executes(content);
                self.done(freshness)
            }
            (State::Paid { .. }, Event::Replied { freshness, .. }) if self.is_unanswered() => {
                // However long the answer took, its payer has a whole window in which to come for it.
                self.deadline = now + window;
                self.done(freshness)
            }

            (State::Paid { .. } | State::Done(_), Event::MadePrivate) if safe == Some(true) => {
                let payer = self.payer();
                if let Order::Request(order) = &mut self.order {
                    order.key = payer.key_for(order.key);
                }
                (self.state, nothing)
            }

            (State::Paid { .. }, Event::BrokeOff { is_last: true }) if safe == Some(true) => {
                (self.state, ending(Amount::ZERO))
            }
            (State::Paid { .. } | State::Done(_), Event::BrokeOff { .. }) if safe == Some(true) => {
                (self.state, nothing)
            }
            (State::Sent, Event::NeverConnected) => (State::Paid { connected: false }, nothing),
            (State::Sent, Event::Replied { freshness, .. }) => self.done(freshness),
            (State::Sent, Event::Restarted) => {
                let (state, effect) = self.done(Freshness::of(
                    &Outcome::Unknown,
                    self.request().ok_or(IllegalTransition)?,
                    now,
                ));
                (state, Effect { earned: Amount::ZERO, ..effect })
            }

            // A read whose reply was lost has run again. It was paid for once, and earns once.
            (State::Done(lost), Event::Replied { freshness, content })
                if safe == Some(true) && !lost.credited =>
            {
                self.executes(content);
                let (state, effect) = self.done(freshness);
                (state, Effect { earned: Amount::ZERO, ..effect })
            }

            (State::Paid { .. }, Event::Delivered) => match product.ok_or(IllegalTransition)? {
                ProductKind::Balance | ProductKind::TopUp => {
                    (State::Delivered, Effect { deposits: true, ..nothing })
                }
                ProductKind::Join => (State::Delivered, nothing),
                ProductKind::Session => (State::Issued { expires: now + TOKEN_LIFE }, nothing),
                ProductKind::Slice => return Err(IllegalTransition),
            },
            (State::Issued { .. }, Event::Opened { .. }) if !is_due => (opened, nothing),
            (State::Paid { .. }, Event::Opened { .. }) if is_slice => (opened, nothing),
            (State::Issued { .. }, Event::Tick) if is_due => (self.state, ending(self.amount)),
            (State::InSession { used: Amount::ZERO }, Event::NeverOpened { expires }) => {
                if is_slice {
                    (self.state, ending(self.amount))
                } else {
                    (State::Issued { expires }, nothing)
                }
            }
            (State::InSession { used: before }, Event::Used(used))
                if (before..=self.amount).contains(&used) =>
            {
                (State::InSession { used }, earning(used.saturating_minus(before)))
            }
            (State::InSession { used: before }, Event::Closed { used }) => {
                let used = used.max(before).min(self.amount);
                let refund = self.amount.saturating_minus(used);
                (self.state, Effect { earned: used.saturating_minus(before), ..ending(refund) })
            }
            (State::InSession { used }, Event::Restarted) => {
                (self.state, ending(self.amount.saturating_minus(used)))
            }

            (State::Settling, Event::Cancelled) => {
                (self.state, Effect { releases: true, ..ending(Amount::ZERO) })
            }
            (State::Paid { connected: false }, Event::Cancelled) => {
                (self.state, Effect { releases: true, ..ending(self.amount) })
            }
            (State::Paid { .. } | State::Issued { .. }, Event::Revoked) => (self.state, ending(self.amount)),
            _ => return Err(IllegalTransition),
        };
        self.state = state;
        Ok(effect)
    }

    /// No node works for a target, so none earns from one.
    fn done(&self, freshness: Freshness) -> (State, Effect) {
        let all_if = |condition| if condition { self.amount } else { Amount::ZERO };
        let is_proxied = self.request().is_some_and(|order| order.service == Service::Proxy);
        (
            State::Done(freshness),
            Effect { refund: all_if(freshness.credited), earned: all_if(is_proxied), ..Effect::default() },
        )
    }

    fn settle(&mut self, settlement: Settlement, now: Timestamp, window: Duration) -> Effect {
        let nothing = Effect::default();
        let FundingSource::Payment(bound) = &mut self.funds else { unreachable!("only a payment settles") };
        let mut may_be_sent_again = false;
        match settlement {
            Settlement::Landed { transaction, is_final, .. } => {
                (bound.transaction, bound.flag, may_be_sent_again) = (transaction, None, !is_final);
            }
            Settlement::Refused { .. } | Settlement::NotAttempted { .. } => {
                return Effect { ends: true, releases: true, ..nothing };
            }
            Settlement::Unknown { .. } => return nothing,
            Settlement::Unattributed { reason, .. } => {
                bound.flag = Some(reason);
                // Stored value, such as a balance, always waits for the operator.
                if bound.payment.usd > UNATTRIBUTED_USD_MAX || matches!(self.order, Order::Purchase(_)) {
                    return nothing;
                }
            }
        }
        if !may_be_sent_again {
            bound.payment.evidence = Bytes::new();
        }
        let was_overdue = self.state == State::Overdue;
        (self.state, self.deadline) = (State::Paid { connected: false }, now + window);
        let refund = if was_overdue { self.amount } else { Amount::ZERO };
        Effect { received: true, refund, ends: was_overdue, ..nothing }
    }

    /// Under `x-idempotency-key`, the request that runs need not be the one that paid.
    fn executes(&mut self, content: Option<Digest>) {
        if let (Order::Request(order), Some(content)) = (&mut self.order, content) {
            order.content = Some(Box::new(content));
        }
    }
}
