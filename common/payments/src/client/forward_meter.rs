//! Paying for a request or a tunnel through a gateway's forward proxy, whose bytes the caller moves.
//!
//! The gateway debits a balance as the bytes pass, and reports nothing. So the client counts the same bytes, at the
//! gateway's own prices, against its budget.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, StatusCode};
use tokio::time::Instant;
use tollmesh_core::money::Usd;
use tollmesh_core::outbound::headers::GATEWAY_ERROR;
use tollmesh_core::session::MEGABYTE;
use url::Url;

use super::budget::Reservation;
use super::charge::Charge;
use super::error::Error;
use super::kept_balance::KeptBalance;
use super::offer;
use super::purchase::Client;
use super::refill::{Need, REFILLS_MAX};
use super::request::Request;
use super::tariff::{QUOTED_MEGABYTES, Tariff};

const TARIFF_LIFETIME: Duration = Duration::from_secs(60);
/// What a request's price covers on a gateway that has the default limits. A tunnel's covers nothing.
const INCLUDED_BYTES: u64 = 60 * MEGABYTE;
/// A gateway cuts a connection whose balance is empty, so a kept one is filled while it still pays for this much.
const HEADROOM_BYTES: u64 = 32 * MEGABYTE;

/// Counts one forwarded request or tunnel against the budget.
pub struct ForwardMeter<'a> {
    client: &'a Client,
    gateway: &'a Url,
    tariff: Tariff,
    is_tunnel: bool,
    /// The request's price, until the gateway has answered.
    reservation: Option<Reservation<'a>>,
    charge: Charge,
    bytes: u64,
    generation: u64,
    refills: usize,
}

impl Client {
    /// Reserves the price of one request through the gateway's forward proxy. Only a balance can pay for that: the
    /// client's key, or else the one that it keeps. `max_price` limits that price, and the budget limits the bytes too.
    pub async fn forward_meter<'a>(
        &'a self,
        gateway: &'a Url,
        is_tunnel: bool,
    ) -> Result<ForwardMeter<'a>, Error> {
        let tariff = self.tariff(gateway).await?;
        let reservation = Some(self.reserve(tariff.cost(0), self.max_price).await?);
        let (charge, bytes, generation, refills) = (Charge::NotPaid, 0, 0, 0);
        Ok(ForwardMeter {
            client: self,
            gateway,
            tariff,
            is_tunnel,
            reservation,
            charge,
            bytes,
            generation,
            refills,
        })
    }

    async fn tariff(&self, gateway: &Url) -> Result<Tariff, Error> {
        let mut known = self.tariff.lock().await;
        if let Some((_, _, tariff)) =
            known.as_ref().filter(|(of, at, _)| of == gateway && at.elapsed() < TARIFF_LIFETIME)
        {
            return Ok(*tariff);
        }
        let offer = async |method, route: String| {
            let reply = self.ask(&Request::to_gateway(method, gateway, &route), None).await?;
            offer::lowest_price(&reply, &self.payer.tokens).ok_or_else(|| {
                Error::CannotPay(format!(
                    "the forward proxy's prices are not known, since {route} answered {} with no offer in a known token",
                    reply.status
                ))
            })
        };
        let [half, whole] =
            QUOTED_MEGABYTES.map(|size| offer(Method::GET, format!("/ws?model=data&megabytes={size}")));
        let (request, half, whole) = tokio::try_join!(offer(Method::POST, "/proxy".to_owned()), half, whole)?;
        Ok(known.insert((gateway.clone(), Instant::now(), Tariff::from_offers(request, [half, whole]))).2)
    }
}

impl<'a> ForwardMeter<'a> {
    fn kept(&self) -> Option<&'a KeptBalance> {
        self.client
            .kept
            .as_ref()
            .filter(|kept| kept.gateway == *self.gateway && self.client.key_for(self.gateway).is_none())
    }

    /// The `Proxy-Authorization` to send now. Until [`Self::answered`], the request counts as sent with no receipt.
    pub async fn authorization(&mut self) -> HeaderValue {
        self.keep_headroom().await;
        let current = self.kept().map(|kept| kept.current.lock().clone()).unwrap_or_default();
        self.generation = current.generation;
        let Some(key) = current.key.as_ref().or(self.client.key_for(self.gateway)) else {
            // An empty password. With none, a gateway that does not forward would take the path for one of its own.
            return HeaderValue::from_static("Basic Og==");
        };
        self.set_charge(Charge::NoReceipt(self.tariff.cost(0)));
        key.proxy_authorization()
    }

    fn set_charge(&mut self, charge: Charge) {
        self.reservation.iter_mut().for_each(|reservation| reservation.set_charged(charge.usd()));
        self.charge = charge;
    }

    /// Takes the head of the gateway's answer. True if the balance was too low and has been filled, so that the
    /// request is to be sent again.
    pub async fn answered(&mut self, status: StatusCode, headers: &HeaderMap) -> Result<bool, Error> {
        let (price, code) =
            (self.tariff.cost(0), headers.get(GATEWAY_ERROR).and_then(|code| code.to_str().ok()));
        self.set_charge(match (code, status.as_u16()) {
            _ if self.charge == Charge::NotPaid => Charge::NotPaid,
            (Some("upstream_failed" | "outcome_unknown"), _) | (None, 200..300) => Charge::Balance(price),
            // The gateway may have connected before its time ran out, and the others may be a front's.
            (Some("upstream_timeout"), _) | (None, 502..=504 | 520..=530) => Charge::NoReceipt(price),
            (None, _) if self.is_tunnel => Charge::NoReceipt(price),
            (None, _) => Charge::Balance(price),
            (Some(_), _) => Charge::NotPaid,
        });
        let wants_money = matches!(code, Some("payment_required" | "proxy_authentication_required"));
        if let Some(kept) = self.kept().filter(|_| wants_money && self.refills < REFILLS_MAX) {
            self.refills += 1;
            let least = self.tariff.cost(if self.is_tunnel { MEGABYTE } else { 0 });
            return self.client.refill(kept, self.generation, Need::Required(least)).await.map(|()| true);
        }
        self.reservation = None;
        Ok(false)
    }

    /// Counts bytes that have passed, in either direction. An error means that the budget is spent, and the connection
    /// must be closed.
    pub async fn count(&mut self, bytes: usize) -> Result<(), Error> {
        self.bytes += bytes as u64;
        let (Charge::Balance(counted) | Charge::NoReceipt(counted)) = self.charge else { return Ok(()) };
        let cost =
            self.tariff.cost(self.bytes.saturating_sub(if self.is_tunnel { 0 } else { INCLUDED_BYTES }));
        let more = cost.minus(counted).unwrap_or_default();
        if more == Usd::ZERO {
            return Ok(());
        }
        // The gateway has charged for them already, so they count even if they pass the budget.
        let reservation = self.client.budget.reserve_up_to(more).await?;
        let left = reservation.amount();
        reservation.charge(more);
        self.charge = if self.charge == Charge::NoReceipt(counted) {
            Charge::NoReceipt(cost)
        } else {
            Charge::Balance(cost)
        };
        if left < more {
            return Err(Error::OverBudget { price: more, left });
        }
        self.keep_headroom().await;
        Ok(())
    }

    async fn keep_headroom(&self) {
        let Some(kept) = self.kept() else { return };
        let (current, headroom) = (kept.current.lock().clone(), self.tariff.cost(HEADROOM_BYTES));
        if current.key.is_some() && self.client.spent().plus(headroom) > current.look_again_at {
            // If this fails, the connection lasts as long as the balance does.
            let _ = self.client.refill(kept, current.generation, Need::Wanted(headroom)).await;
        }
    }

    /// What it has cost so far.
    pub fn charge(&self) -> Charge {
        self.charge.clone()
    }
}
