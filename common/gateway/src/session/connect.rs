//! `GET /ws-connect`: spends a token. All that can fail comes first, so a failure leaves it unspent.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::response::Response;
use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderValue, Method};
use hyper::upgrade::OnUpgrade;
use serde_json::json;
use tollmesh_core::outbound::{Origin, Outbound, Schemes, Steering, Trust, UpstreamUrl};
use tollmesh_core::run::{Event, RunId, State as RunState};
use tollmesh_core::shares::Priority;
use tollmesh_core::time::Timestamp;
use tollmesh_engine::{EngineError, secret_digest};
use tollmesh_store::journal::RunLock;

use super::handshake::{self, Socket};
use super::lifecycle::{Mode, Session};
use super::message::Placement;
use super::relay::Relay;
use super::requests::Requests;
use super::service::SessionService;
use super::token::TokenTerms;
use crate::discovery::{LazyOperation, Operation};
use crate::error::ApiError;
use crate::http::{ClientSocket, parameter};
use crate::nodes::Tunnel;
use crate::upstream::{Alpn, Dialer};

pub(crate) static CONNECT: LazyOperation = LazyOperation::new(|| {
    Operation::upgrade("/ws-connect", "Opens the WebSocket session that a token stands for")
        .query(json!({"type": "object", "properties": {"token": {"type": "string"}}, "required": ["token"]}))
        .failing(&[401, 403, 502, 504])
});

pub(crate) async fn connect(
    State(service): State<Arc<SessionService>>,
    request: Request,
) -> Result<Response, ApiError> {
    let (mut request, _) = request.into_parts();
    let arrived = service.checkout.engine.now();
    let (lock, expires) = take_token(&service, &request, arrived).await?;
    let stored = lock.run();
    let run = &stored.run;
    let response = handshake::accept(&request)?;
    let upgrade = request.extensions.remove::<OnUpgrade>().ok_or(EngineError::Internal)?;
    let steering = steering(&request)?;
    let token_terms = run
        .purchase()
        .and_then(|purchase| TokenTerms::decode(&purchase.terms, &service.checkout.engine.journal));
    let TokenTerms { terms, target } = token_terms.ok_or(EngineError::Internal)?;
    let slot = service.slots.take_place(run.caller(), Priority::Normal)?;
    slot.1.set_busy(true);

    let (mode, protocol) = match target {
        Some(target) => {
            let time_limit = service.upstream.limits.get().upstream_timeout;
            let opening = open_relay(&service, lock.id(), &target, steering, &request);
            let opened = tokio::time::timeout(time_limit, opening);
            opened.await.map_err(|_| EngineError::UpstreamTimeout)??
        }
        None => {
            let requests = Requests::new(Placement::new(service.clone(), lock.id(), run.caller(), steering)?);
            // Clients hang up on a server that picks none of their subprotocols.
            let protocol = handshake::offered(&request.headers).next().and_then(|name| name.parse().ok());
            (Mode::Requests(Box::new(requests)), protocol)
        }
    };
    if service.checkout.engine.stopping.is_cancelled() {
        return Err(EngineError::Overloaded("the gateway is stopping").into());
    }
    // As of its arrival: the time that the upstream took does not count against the token.
    lock.commit(Event::Opened, None, Vec::new(), arrived).await?;

    let cost = service.checkout.payments.usd(&stored.labels.payer.asset, run.amount).unwrap_or_default();
    let tasks = service.checkout.engine.tasks.clone();
    tasks.spawn(async move {
        let Ok(upgraded) = upgrade.await else {
            let _ = lock.step(Event::NeverOpened { expires }, None, service.checkout.engine.now());
            return;
        };
        let client = Socket::of(upgraded, |socket: ClientSocket| Box::new(socket.stream));
        // A task of its own, so that an idle session holds no memory for what came before it.
        service
            .checkout
            .engine
            .tasks
            .spawn(Session::start(service.clone(), lock, terms, cost, client, mode, slot).run());
    });
    let mut response = response.map(|()| Body::empty());
    response.headers_mut().extend(protocol.map(|protocol| (SEC_WEBSOCKET_PROTOCOL, protocol)));
    Ok(response)
}

/// While one upgrade holds a token's run, any other finds the token spent.
async fn take_token(
    service: &SessionService,
    request: &Parts,
    now: Timestamp,
) -> Result<(RunLock, Timestamp), ApiError> {
    let journal = &service.checkout.engine.journal;
    let mut secret = [0; 32];
    let token = parameter(request.uri.query(), "token")?.unwrap_or_default();
    hex::decode_to_slice(token, &mut secret).map_err(|_| ApiError::UnknownToken)?;
    let stored = journal.runs.of_secret(secret_digest(&secret)).await?.ok_or(ApiError::UnknownToken)?;
    match stored.run.state {
        RunState::Issued { expires } if now < expires => {
            Ok((journal.runs.lock(&stored).await?.ok_or(ApiError::UnknownToken)?, expires))
        }
        _ => Err(ApiError::UnknownToken),
    }
}

/// A browser cannot set headers on a WebSocket, so parameters do as well.
fn steering(request: &Parts) -> Result<Steering, ApiError> {
    let mut values = [const { None }; 4];
    for (value, name) in values.iter_mut().zip(Steering::HEADERS) {
        let lines = request.headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        let header = lines.collect::<Vec<_>>().join(",");
        *value = if header.is_empty() { parameter(request.uri.query(), name)? } else { Some(header) };
    }
    Ok(Steering::parse(values.each_ref().map(Option::as_deref))?)
}

/// Also returns the subprotocol that the upstream picked.
async fn open_relay(
    service: &SessionService,
    run: RunId,
    target: &str,
    mut steering: Steering,
    request: &Parts,
) -> Result<(Mode, Option<HeaderValue>), ApiError> {
    let dialer = &service.upstream.dialer;
    let (target, user_info) = UpstreamUrl::parse("target", target, Schemes::WebSocket, dialer.guard)?;
    let headers = Vec::from_iter(user_info.map(|value| (AUTHORIZATION, value)));
    let outbound = Outbound { method: Method::GET, target, headers, body: Default::default() };
    // A subprotocol is where a browser puts a bearer token, and without TLS a node would read it.
    let shows_protocols =
        !outbound.target.origin.tls && handshake::offered(&request.headers).next().is_some();
    if shows_protocols && !steering.is_bound() {
        steering.trust.get_or_insert(Trust::Trusted);
    }
    let origin = &outbound.target.origin;
    // A node applies only its own guard and list of hosts.
    dialer.check(origin).await?;
    let mut carried = None;
    if let Some(node) = service.nodes.session_node(&steering, Some(&outbound))? {
        match async { secure(dialer, origin, node.tunnel(origin, run).await?).await }.await {
            Ok(socket) => carried = Some((socket, Some(node))),
            Err(error) if steering.is_bound() => return Err(error.into()),
            Err(error) => tracing::debug!(%run, "a relay runs here, since its node failed: {error}"),
        }
    }
    let (socket, node) = match carried {
        Some(carried) => carried,
        None => (secure(dialer, origin, Box::new(dialer.connect_tcp(origin).await?)).await?, None),
    };
    let (socket, protocol) = handshake::open(socket, &outbound, &request.headers).await?;
    Ok((Mode::Relay(Relay::new(socket, node, &service.config)), protocol))
}

/// Adds TLS, if the origin has it.
async fn secure(
    dialer: &Dialer,
    origin: &Origin,
    socket: Box<dyn Tunnel>,
) -> Result<Box<dyn Tunnel>, EngineError> {
    if !origin.tls {
        return Ok(socket);
    }
    Ok(Box::new(dialer.secure(origin, Alpn::Http1, socket).await?))
}
