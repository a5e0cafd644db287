//! `GET /ws-connect`: opens a session on a token or a key. A failure leaves a token unspent, and costs a key nothing.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::response::Response;
use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use serde_json::json;
use tollmesh_core::money::Price;
use tollmesh_core::outbound::{Outbound, Steering, Trust};
use tollmesh_core::request::max_usd;
use tollmesh_engine::{EngineError, SliceOrder, Slices};

use super::credential::{find_key, take_token};
use super::dial::{open_relay, outbound_of};
use super::handshake;
use super::lifecycle::Mode;
use super::message::Placement;
use super::opening::Opening;
use super::order::{SessionOrder, described_parameters};
use super::requests::Requests;
use super::service::SessionService;
use super::token;
use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::http::parameter;

pub(crate) static CONNECT: LazyOperation = LazyOperation::new(|| {
    let mut parameters = described_parameters();
    parameters["token"] =
        json!({"type": "string", "description": "From GET /ws. Without one, a balance key pays"});
    parameters["key"] =
        json!({"type": "string", "description": "A balance key that has a limit, for browsers"});
    Operation::upgrade("/ws-connect", "Opens a WebSocket session, on a token or a balance key")
        .query(json!({"type": "object", "properties": parameters}))
        .failing(&[401, 402, 403, 502, 504])
});

pub(crate) async fn connect(
    State(service): State<Arc<SessionService>>,
    request: Request,
) -> Result<Response, ApiError> {
    let (request, _) = request.into_parts();
    let given =
        |name| Ok::<_, ApiError>(parameter(request.uri.query(), name)?.filter(|value| !value.is_empty()));
    match (given("token")?, given("key")?) {
        (Some(token), _) => on_token(service, request, &token).await,
        (None, key) => on_key(service, request, key.as_deref()).await,
    }
}

async fn on_token(
    service: Arc<SessionService>,
    mut request: Parts,
    token: &str,
) -> Result<Response, ApiError> {
    let (engine, mut secret) = (&service.checkout.engine, [0; 32]);
    hex::decode_to_slice(token, &mut secret).map_err(|_| ApiError::UnknownToken)?;
    let arrived = engine.now();
    let slices = take_token(engine, &secret, arrived).await?;
    let stored = slices.run().ok_or(EngineError::Internal)?;
    let accepted = handshake::accept(&mut request)?;
    let order = stored.run.purchase().and_then(|purchase| token::decode(&purchase.terms, &engine.journal));
    let mut order = order.ok_or(EngineError::Internal)?;
    order.add_headers(request.uri.query().unwrap_or_default(), &request.headers)?;
    let (steering, outbound) =
        (steering(&request, &order)?, outbound_of(&service, &order, &request.headers)?);

    let mut opening = Opening::new(&service, accepted, slices, &order)?;
    // As of its arrival: the time that the upstream takes does not count against the token.
    opening.arrived = arrived;
    let (mode, headers) = open_mode(&service, &opening, outbound, steering, &request.headers).await?;
    opening.finish(mode, headers).await
}

async fn on_key(
    service: Arc<SessionService>,
    mut request: Parts,
    in_url: Option<&str>,
) -> Result<Response, ApiError> {
    let engine = &service.checkout.engine;
    let key = find_key(engine, in_url, &request.headers).await?.ok_or(ApiError::UnknownToken)?;
    let accepted = handshake::accept(&mut request)?;
    let order = SessionOrder::for_key(request.uri.query().unwrap_or_default(), &request.headers)?;
    let (steering, outbound) =
        (steering(&request, &order)?, outbound_of(&service, &order, &request.headers)?);

    let (route, max) = ("GET /ws-connect".into(), max_usd(&request.headers)?);
    let slices =
        Slices::debit(engine, key, SliceOrder { route, host: None, first: Price::Request, max }).await?;
    let opening = Opening::new(&service, accepted, slices, &order)?;
    match open_mode(&service, &opening, outbound, steering, &request.headers).await {
        Ok((mode, headers)) => opening.finish(mode, headers).await,
        Err(error) => {
            opening.cancel().await;
            Err(error)
        }
    }
}

/// Also returns what the client's 101 must say has been agreed.
async fn open_mode(
    service: &Arc<SessionService>,
    opening: &Opening,
    outbound: Option<Outbound>,
    steering: Steering,
    client: &HeaderMap,
) -> Result<(Mode, HeaderMap), ApiError> {
    if let Some(outbound) = outbound {
        let (relay, agreed) =
            opening.unless_displaced(open_relay(service, opening.run(), &outbound, steering)).await?;
        return Ok((Mode::Relay(relay), agreed));
    }
    let requests = Requests::new(Placement::new(service.clone(), opening.run(), opening.payer(), steering)?);
    // Clients hang up on a server that picks none of their subprotocols.
    let protocol = handshake::offered(client).next().and_then(|name| HeaderValue::from_str(name).ok());
    Ok((
        Mode::Requests(Box::new(requests)),
        protocol.map(|name| (SEC_WEBSOCKET_PROTOCOL, name)).into_iter().collect(),
    ))
}

/// A browser cannot set headers on a WebSocket, so parameters do as well.
fn steering(request: &Parts, order: &SessionOrder) -> Result<Steering, ApiError> {
    let mut values = [const { None }; 4];
    for (value, name) in values.iter_mut().zip(Steering::HEADERS) {
        let lines = request.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        let header = lines.collect::<Vec<_>>().join(",");
        *value = if header.is_empty() { parameter(request.uri.query(), name)? } else { Some(header) };
    }
    let mut steering = Steering::parse(values.each_ref().map(Option::as_deref))?;
    // Any header for the upstream may be a credential.
    if !order.headers.is_empty() && !steering.is_bound() {
        steering.trust.get_or_insert(Trust::Trusted);
    }
    Ok(steering)
}
