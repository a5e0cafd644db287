//! Reaching a relay's upstream, through a node or from here.

use http::header::{AUTHORIZATION, SEC_WEBSOCKET_PROTOCOL, USER_AGENT};
use http::{HeaderMap, Method};
use tokio::time::timeout;
use tollmesh_core::outbound::{Origin, Outbound, Schemes, Steering, Trust, UpstreamUrl};
use tollmesh_core::run::RunId;
use tollmesh_engine::EngineError;

use super::handshake::{self, Opened};
use super::order::SessionOrder;
use super::peer::limit_unsent;
use super::relay::Relay;
use super::service::SessionService;
use crate::error::ApiError;
use crate::nodes::Tunnel;
use crate::upstream::{Alpn, Dialer};

/// The handshake that a relay's upstream is to get. `None` for a session of requests.
pub(super) fn outbound_of(
    service: &SessionService,
    order: &SessionOrder,
    client: &HeaderMap,
) -> Result<Option<Outbound>, ApiError> {
    let Some(target) = &order.target else { return Ok(None) };
    let (target, user_info) =
        UpstreamUrl::parse("target", target, Schemes::WebSocket, service.upstream.dialer.guard)?;
    let mut headers = handshake::offers(client)?;
    headers.extend(client.get(USER_AGENT).map(|agent| (USER_AGENT, agent.clone())));
    headers.extend(user_info.map(|value| (AUTHORIZATION, value)));
    headers.extend(order.headers.clone());
    let headers = headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
    Ok(Some(Outbound { method: Method::GET, target, headers, body: Default::default() }))
}

/// Also returns the subprotocol and the extensions that the upstream picked, as headers.
pub(super) async fn open_relay(
    service: &SessionService,
    run: RunId,
    outbound: &Outbound,
    mut steering: Steering,
) -> Result<(Relay, HeaderMap), ApiError> {
    let (dialer, origin) = (&service.upstream.dialer, &outbound.target.origin);
    // A subprotocol is where a browser puts a bearer token, and without TLS a node would read it.
    let shows_protocols =
        !origin.tls && outbound.headers.iter().any(|(name, _)| name == SEC_WEBSOCKET_PROTOCOL);
    if shows_protocols && !steering.is_bound() {
        steering.trust.get_or_insert(Trust::Trusted);
    }
    // The offers themselves are no credentials.
    let mut judged = outbound.clone();
    judged.headers.retain(|(name, _)| !handshake::OFFERS.contains(name));
    let opening = async {
        // A node applies only its own guard and list of hosts.
        dialer.check(origin).await?;
        if let Some(node) = service.nodes.session_node(&steering, Some(&judged))? {
            match async { secure(dialer, origin, node.tunnel(origin, run).await?).await }.await {
                Ok(socket) => return Ok((handshake::open(socket, outbound).await?, Some(node))),
                Err(error) if steering.is_bound() => return Err(error.into()),
                Err(error) => tracing::debug!(%run, "a relay runs here, since its node failed: {error}"),
            }
        }
        Ok::<_, ApiError>((open_here(dialer, outbound).await?, None))
    };
    let opened = timeout(service.upstream.limits.get().upstream_timeout, opening).await;
    let (opened, node) = opened.map_err(|_| EngineError::UpstreamTimeout)??;
    Ok((Relay::new(opened.socket, node, None, &service.config), opened.agreed))
}

/// The caller bounds the time.
pub(super) async fn open_here(dialer: &Dialer, outbound: &Outbound) -> Result<Opened, ApiError> {
    let origin = &outbound.target.origin;
    let tcp = dialer.connect_tcp(origin).await?;
    limit_unsent(&tcp);
    handshake::open(secure(dialer, origin, Box::new(tcp)).await?, outbound).await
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
