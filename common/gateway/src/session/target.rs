//! A target's route that is asked to upgrade: a transparent relay, at the route's price plus the session's rates.

use std::sync::Arc;

use async_trait::async_trait;
use axum::response::{IntoResponse, Response};
use http::header::SEC_WEBSOCKET_EXTENSIONS;
use http::{HeaderMap, StatusCode};
use tokio::time::timeout;
use tollmesh_core::money::{Price, Usd};
use tollmesh_core::outbound::Outbound;
use tollmesh_core::outbound::headers::is_the_gateways;
use tollmesh_core::request::Job;
use tollmesh_core::run::ProductKind;
use tollmesh_core::session::{Tariff, Terms, is_handshake_header};
use tollmesh_core::targets::RouteMatch;
use tollmesh_engine::{Buyer, EngineError, PurchaseRequest, SliceOrder, Slices, buy_on_route};
use tollmesh_settlement::Charge;

use super::buy::{BUY, admit};
use super::credential::{find_key, take_token};
use super::dial::open_here;
use super::handshake::{self, Accepted};
use super::lifecycle::Mode;
use super::opening::Opening;
use super::order::SessionOrder;
use super::relay::Relay;
use super::service::SessionService;
use crate::discovery::targets::summary;
use crate::error::ApiError;
use crate::http::{Sale, TargetUpgrade, Upgrader};
use crate::targets::{public_payer, public_run_id, without_address};
use crate::upstream::Dialer;

/// The query is the upstream's, so the terms come in these.
const TERMS: [&str; 3] = ["x-tollmesh-model", "x-tollmesh-minutes", "x-tollmesh-megabytes"];
/// What a key's first slice holds beyond the route's price, so that the price never buys a session with no use in it.
const FIRST_USE: Usd = Usd::micros(100);

#[derive(Clone)]
pub(crate) struct TargetRelays {
    service: Arc<SessionService>,
    /// It has no guard, since the operator has named each target.
    dialer: Dialer,
}

/// An upgrade that has been checked, and is still to be paid for.
struct Call<'a> {
    upgrade: &'a TargetUpgrade,
    route_match: &'a RouteMatch,
    accepted: Accepted,
    order: SessionOrder,
    outbound: Outbound,
    /// The route's, with that of all the time and data in the terms.
    price: Usd,
}

#[async_trait]
impl Upgrader for TargetRelays {
    async fn upgrade(&self, upgrade: TargetUpgrade) -> Response {
        // The upstream may serve the handshake as a plain call, and that is charged even if its caller has left.
        let relays = self.clone();
        let answering = self.service.checkout.engine.tasks.spawn(async move { relays.answer(upgrade).await });
        answering.await.unwrap_or_else(|_| ApiError::from(EngineError::Internal).into_response())
    }
}

impl TargetRelays {
    pub fn new(service: Arc<SessionService>) -> Self {
        Self { dialer: service.upstream.dialer.unguarded(), service }
    }

    async fn answer(&self, mut upgrade: TargetUpgrade) -> Response {
        let accepted = handshake::accept(&mut upgrade.head);
        let call = match accepted.and_then(|accepted| self.check(&upgrade, accepted)) {
            Ok(call) => call,
            Err(error) => return error.into_response(),
        };
        let description = summary(&call.route_match.target, call.route_match.route());
        let charge = BUY.charge(Price::AtLeastRequest(call.price), &upgrade.resource);
        let charge = Charge { description: &description, extensions: None, ..charge };
        // What a key will be charged is not known yet, so it is told no cost.
        let max = upgrade.request.max_usd.filter(|_| upgrade.has_payment);
        let (sale, buyer) = self.service.checkout.open(&charge, &upgrade.head.headers, upgrade.address, max);
        sale.close(self.sell(call, buyer).await, |run| run.purchase().is_some()).await
    }

    fn check<'a>(&self, upgrade: &'a TargetUpgrade, accepted: Accepted) -> Result<Call<'a>, ApiError> {
        let (job, client) = (&upgrade.request.job, &upgrade.head.headers);
        let route_match = job.route_match.as_deref().ok_or(EngineError::Internal)?;
        // Its messages would pass by the meter, and by the scoping of those fields.
        if route_match.is_metered() || !route_match.route().payer_fields.is_empty() {
            return Err(ApiError::Invalid("this route reads its calls, so it cannot be a WebSocket".into()));
        }
        if job.steering.is_bound() {
            return Err(EngineError::NodeUnavailable(
                "a target runs on no node; leave out x-node-domain".into(),
            )
            .into());
        }
        let [model, minutes, megabytes] =
            TERMS.map(|name| client.get(name).map(|value| String::from_utf8_lossy(value.as_bytes())));
        let terms = Terms::parse(model.as_deref(), minutes.as_deref(), megabytes.as_deref())?;
        let quota = match upgrade.has_payment {
            true => terms.quota(),
            false => terms.named_quota(minutes.is_some(), megabytes.is_some()),
        };
        let order =
            SessionOrder { terms, quota, target: None, headers: HeaderMap::new(), has_greeting: false };

        let (mut outbound, mut offers) = (job.outbound.clone(), handshake::offers(client)?);
        // A compressed message could not be searched for the credential.
        if route_match.target.credential.is_some() {
            offers.remove(SEC_WEBSOCKET_EXTENSIONS);
        }
        outbound.headers.retain(|(name, _)| !is_handshake_header(name.as_str()));
        outbound.headers.extend(offers.iter().map(|(name, value)| (name.clone(), value.clone())));
        let price = route_match.price.plus(terms.price(self.service.config.rates(terms.model)));
        Ok(Call { upgrade, route_match, accepted, order, outbound, price })
    }

    /// A key pays in slices. Any other way pays for all of the terms, as for a token, and gets the rest back.
    async fn authorize(&self, call: &Call<'_>, buyer: Buyer<'_>) -> Result<Slices, ApiError> {
        let (engine, TargetUpgrade { head, request, key_in_url, has_payment, .. }) =
            (&self.service.checkout.engine, call.upgrade);
        let route = call.route_match.label();
        if !has_payment && let Some(key) = find_key(engine, key_in_url.as_deref(), &head.headers).await? {
            let first = match call.route_match.price {
                Usd::ZERO => Price::Request,
                price => Price::Usd(price.plus(FIRST_USE)),
            };
            let order = SliceOrder { route: route.into(), host: None, first, max: request.max_usd };
            return Ok(Slices::debit(engine, key, order).await?);
        }
        admit(&self.service, &buyer, None).await?;
        let purchase = PurchaseRequest {
            product: ProductKind::Session,
            terms: format!("{route} {}", call.order.terms).into(),
            price: call.price,
            idempotency_key: Sale::idempotency_key(&head.headers),
            deposit_to: None,
        };
        let bought = buy_on_route(engine, route.into(), purchase, buyer).await?;
        take_token(engine, &bought.secret, engine.now()).await
    }

    async fn sell(&self, call: Call<'_>, buyer: Buyer<'_>) -> Result<Response, ApiError> {
        let slices = self.authorize(&call, buyer).await?;
        let Call { upgrade, route_match, accepted, order, outbound, .. } = call;
        let server_key = self.service.checkout.engine.journal.server_key();
        let payer = slices.run().map(|stored| public_payer(server_key, stored.run.payer()));
        let outbound = route_match.authorise(&outbound, public_run_id(server_key, slices.id()), payer);

        let mut opening = Opening::new(&self.service, accepted, slices, &order)?;
        if !route_match.is_free() {
            opening.tariff = Arc::new(Tariff { base: route_match.price, ..*opening.tariff });
            opening.least = Price::Usd(route_match.price);
        }
        let opened = timeout(
            route_match.route().timeout,
            opening.unless_displaced(open_here(&self.dialer, &outbound)),
        )
        .await;
        let opened = match opened.unwrap_or(Err(EngineError::UpstreamTimeout.into())) {
            Ok(opened) => opened,
            Err(ApiError::HandshakeRefused { status, .. })
                if status.is_success() && !route_match.is_free() =>
            {
                opening.charge_least().await?;
                return Err(ApiError::NoWebSocket(status));
            }
            Err(error) => {
                opening.cancel().await;
                return Err(for_caller(error, &upgrade.request.job));
            }
        };
        let is_passed_on = |name: &str, value: &[u8]| {
            let is_ours =
                is_handshake_header(name) || is_the_gateways(name) || name.starts_with("x-tollmesh-");
            !is_ours && !route_match.gives_away(name, value)
        };
        let passed =
            opened.headers.iter().filter(|(name, value)| is_passed_on(name.as_str(), value.as_bytes()));
        // Some upstreams take their key as a subprotocol, and then name it as the one that they chose.
        let agreed = opened
            .agreed
            .iter()
            .filter(|(name, value)| !route_match.gives_away(name.as_str(), value.as_bytes()));
        let headers = agreed.chain(passed).map(|(name, value)| (name.clone(), value.clone())).collect();
        let relay = Relay::new(opened.socket, None, Some(route_match.target.clone()), &self.service.config);
        opening.finish(Mode::Relay(relay), headers).await
    }
}

/// A target's refusal keeps its status, and no error shows its address.
fn for_caller(error: ApiError, job: &Job) -> ApiError {
    match error {
        ApiError::HandshakeRefused { status: StatusCode::PAYMENT_REQUIRED, .. } => ApiError::TargetUnpaid,
        ApiError::HandshakeRefused { status, .. } => {
            ApiError::HandshakeRefused { status, is_passed_on: status.as_u16() >= 400 }
        }
        ApiError::Engine(EngineError::Unreachable(why)) => {
            EngineError::Unreachable(without_address(job, &why)).into()
        }
        other => other,
    }
}
