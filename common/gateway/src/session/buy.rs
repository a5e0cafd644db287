//! `GET /ws`: sells a token.

use axum::Extension;
use std::sync::Arc;
use tollmesh_program::Peer;

use axum::extract::{RawQuery, State};
use axum::response::Response;
use http::{HeaderMap, Method};
use schemars::JsonSchema;
use serde::Serialize;
use serde_json::json;
use tollmesh_core::money::Price;
use tollmesh_core::outbound::{Origin, Schemes, UpstreamUrl};
use tollmesh_core::request::max_usd;
use tollmesh_core::run::{ProductKind, TOKEN_LIFE};
use tollmesh_core::session::{SessionsConfig, Terms};
use tollmesh_core::shares::Priority;
use tollmesh_engine::{Buyer, Credential, EngineError, PurchaseRequest};

use super::order::{SessionOrder, described_parameters};
use super::service::SessionService;
use super::token;
use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::http::Sale;
use crate::respond::secret_json;

pub(crate) static BUY: LazyOperation = LazyOperation::new(|| {
    let cost = |sessions: &SessionsConfig| {
        let prices = Terms::LARGEST.map(|terms| terms.price(sessions.rates(terms.model)));
        [Price::Request, Price::AtLeastRequest(prices.into_iter().max().unwrap_or_default())]
    };
    let mut parameters = described_parameters();
    (parameters["minutes"]["default"], parameters["megabytes"]["default"]) = (json!(5), json!(50));
    let query = json!({"type": "object", "properties": parameters});
    Operation::new::<Token>(Method::GET, "/ws", "A metered WebSocket session")
        .costing(cost)
        .query(query)
        .headers(Sale::IDEMPOTENCY_KEY_DOC)
        .failing(&[403, 409, 502, 504])
});

#[derive(Serialize, JsonSchema)]
struct Token {
    /// Good for one connection.
    token: String,
    connect_url: String,
    /// In seconds.
    expires_in: u64,
}

pub(crate) async fn buy(
    State(service): State<Arc<SessionService>>,
    Extension(peer): Extension<Peer>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Result<Response, ApiError> {
    let order = SessionOrder::for_token(query.as_deref().unwrap_or_default(), &headers)?;
    let guard = service.upstream.dialer.guard;
    let target =
        order.target.as_deref().map(|url| UpstreamUrl::parse("target", url, Schemes::WebSocket, guard));
    let origin = target.transpose()?.map(|(target, _)| target.origin);

    let price = order.terms.price(service.config.rates(order.terms.model));
    let url = service.checkout.public_url.for_request(&headers);
    // Without the query: a resource is shown to facilitators, and a target may hold a secret.
    let resource = format!("{url}/ws");
    let charge = BUY.charge(Price::AtLeastRequest(price), &resource);
    let (sale, buyer) = service.checkout.open(&charge, &headers, peer.caller(), max_usd(&headers)?);
    admit(&service, &buyer, origin).await?;
    let terms = token::encode(&order, &service.checkout.engine.journal);
    let purchase = PurchaseRequest {
        product: ProductKind::Session,
        terms,
        price,
        idempotency_key: Sale::idempotency_key(&headers),
        deposit_to: None,
    };
    let result = tollmesh_engine::buy(&service.checkout.engine, purchase, buyer).await.map(|bought| {
        let token = hex::encode(bought.secret);
        let connect_url = format!("{}/ws-connect?token={token}", url.replacen("http", "ws", 1));
        secret_json(&Token { token, connect_url, expires_in: TOKEN_LIFE.as_secs() })
    });
    Ok(sale.close(result.map_err(ApiError::from), |run| run.purchase().is_some()).await)
}

/// Refuses what can be known to fail, before any money moves.
pub(super) async fn admit(
    service: &SessionService,
    buyer: &Buyer<'_>,
    origin: Option<Origin>,
) -> Result<(), EngineError> {
    if matches!(buyer.credential(), Credential::None | Credential::Invalid(_)) {
        return Ok(());
    }
    // A payment that has bought its token already is owed that token, whatever has changed since.
    if let Some(payment) = buyer.payment_id()
        && service.checkout.engine.journal.runs.of_payment(payment).await?.is_some()
    {
        return Ok(());
    }
    if let Some(payer) = service.checkout.claimed_caller(buyer.credential()).await? {
        service.slots.check_room(payer, Priority::Normal)?;
    }
    match origin {
        Some(origin) => service.upstream.dialer.check(&origin).await,
        None => Ok(()),
    }
}
