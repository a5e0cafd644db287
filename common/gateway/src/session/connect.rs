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
use tollmesh_core::request::{Outbound, Schemes, Steering, Target, Trust};
use tollmesh_core::run::{Event, Run, State as RunState};
use tollmesh_core::time::Timestamp;
use tollmesh_store::journal::Hold;

use super::handshake::{self, Socket};
use super::life::{Mode, Session};
use super::message::Placement;
use super::relay::Relay;
use super::requests::Requests;
use super::ticket::Ticket;
use crate::discovery::{Described, Operation};
use crate::engine::secret_digest;
use crate::failure::Failure;
use crate::gateway::Gateway;
use crate::http::Wire;
use crate::http::parameter;
use crate::upstream::Alpn;

pub(crate) static CONNECT: Described = Described::new(|| {
    Operation::upgrade("/ws-connect", "Opens the WebSocket session that a token stands for")
        .query(json!({"type": "object", "properties": {"token": {"type": "string"}}, "required": ["token"]}))
        .failing(&[401, 403, 502, 504])
});

pub(crate) async fn connect(
    State(gateway): State<Arc<Gateway>>,
    request: Request,
) -> Result<Response, Failure> {
    let (mut request, _) = request.into_parts();
    let arrived = gateway.engine.now();
    let (hold, run, expires) = take_token(&gateway, &request, arrived).await?;
    let response = handshake::accept(&request)?;
    let upgrade = request.extensions.remove::<OnUpgrade>().ok_or(Failure::Internal)?;
    let steering = steering(&request)?;
    let ticket = run.purchase().and_then(|purchase| Ticket::decode(&purchase.terms, &gateway.base.journal));
    let Ticket { terms, target } = ticket.ok_or(Failure::Internal)?;
    let place = gateway.sessions.place()?;

    let (mode, protocol) = match target {
        Some(target) => {
            let patience = gateway.base.limits().upstream_timeout;
            let opened = tokio::time::timeout(patience, open_relay(&gateway, &target, steering, &request));
            opened.await.map_err(|_| Failure::UpstreamTimeout)??
        }
        None => {
            let requests = Requests::new(Placement::new(gateway.clone(), steering)?);
            // Clients hang up on a server that picks none of their subprotocols.
            let protocol = handshake::offered(&request.headers).next().and_then(|name| name.parse().ok());
            (Mode::Requests(Box::new(requests)), protocol)
        }
    };
    if gateway.engine.stopping.is_cancelled() {
        return Err(Failure::Overloaded("the gateway is stopping"));
    }
    // As of its arrival: the time that the upstream took does not count against the token.
    hold.commit(Event::Opened, None, Vec::new(), arrived).await?;

    let cost = gateway.base.till.usd(&gateway.base.journal.asset_of(&run)?, run.amount).unwrap_or_default();
    let tasks = gateway.engine.tasks.clone();
    tasks.spawn(async move {
        let Ok(upgraded) = upgrade.await else {
            let _ = hold.step(Event::NeverOpened { expires }, None, gateway.engine.now());
            return;
        };
        let client = Socket::of(upgraded, |wire: Wire| Box::new(wire.stream));
        // A task of its own, so that an idle session holds no memory for what came before it.
        gateway
            .engine
            .tasks
            .spawn(Session::start(gateway.clone(), hold, terms, cost, client, mode, place).run());
    });
    let mut response = response.map(|()| Body::empty());
    response.headers_mut().extend(protocol.map(|protocol| (SEC_WEBSOCKET_PROTOCOL, protocol)));
    Ok(response)
}

/// While one upgrade holds a token's run, any other finds the token spent.
async fn take_token(
    gateway: &Gateway,
    request: &Parts,
    now: Timestamp,
) -> Result<(Hold, Run, Timestamp), Failure> {
    let journal = &gateway.base.journal;
    let mut secret = [0; 32];
    let token = parameter(request.uri.query(), "token")?.unwrap_or_default();
    hex::decode_to_slice(token, &mut secret).map_err(|_| Failure::UnknownToken)?;
    let found = journal.run_of_secret(secret_digest(&secret))?;
    let (id, _) =
        found.filter(|(_, run)| matches!(run.state, RunState::Issued { .. })).ok_or(Failure::UnknownToken)?;
    let (hold, run) = journal.hold(id).await?.ok_or(Failure::UnknownToken)?;
    match run.state {
        RunState::Issued { expires } if now < expires => Ok((hold, run, expires)),
        _ => Err(Failure::UnknownToken),
    }
}

/// A browser cannot set headers on a WebSocket, so parameters do as well.
fn steering(request: &Parts) -> Result<Steering, Failure> {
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
    gateway: &Gateway,
    target: &str,
    mut steering: Steering,
    request: &Parts,
) -> Result<(Mode, Option<HeaderValue>), Failure> {
    let dialer = &gateway.base.upstream.dialer;
    let (target, user_info) = Target::parse("target", target, Schemes::WebSocket, dialer.guard)?;
    let headers = Vec::from_iter(user_info.map(|value| (AUTHORIZATION, value)));
    let outbound = Outbound { method: Method::GET, target, headers, body: Default::default() };
    // A subprotocol is where a browser puts a bearer token, and without TLS a node would read it.
    let shows_protocols =
        !outbound.target.origin.tls && handshake::offered(&request.headers).next().is_some();
    if steering.trust_for(&outbound, if shows_protocols { Trust::Trusted } else { Trust::Any })
        == Trust::Trusted
    {
        steering.trust = Some(Trust::Trusted);
    }
    let origin = &outbound.target.origin;
    let node = gateway.engine.executor.session_node(&steering, Some(origin))?;
    let mut wire = match &node {
        Some(node) => node.tunnel(origin).await?,
        None => Box::new(dialer.connect_tcp(origin).await?),
    };
    if origin.tls {
        wire = Box::new(dialer.secure(origin, Alpn::Http1, wire).await?);
    }
    let (socket, protocol) = handshake::open(wire, &outbound, &request.headers).await?;
    Ok((Mode::Relay(Relay::new(socket, node, &gateway.base.config.sessions)), protocol))
}
