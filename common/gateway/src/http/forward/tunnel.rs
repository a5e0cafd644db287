//! `CONNECT host:port`: a TCP connection, made here or by a node, whose bytes are passed on unread.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::Response;
use http::{HeaderMap, Method, Request, Uri};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tollmesh_core::outbound::{Outbound, Schemes, Steering, Trust, UpstreamUrl};
use tollmesh_core::route_scope::TUNNEL_ROUTE;
use tollmesh_core::run::RunId;
use tollmesh_core::session::MEGABYTE;
use tollmesh_core::shares::{CallerId, Priority};
use tollmesh_engine::EngineError;
use tollmesh_store::journal::BalanceKey;

use super::pipe;
use super::service::{ForwardProxy, Terms};
use crate::error::ApiError;
use crate::nodes::{SessionNode, Tunnel};

/// Most tunnels need no second slice. A key that is nearly spent is asked only for a handshake and a short reply.
const FIRST_SLICES: [u64; 2] = [MEGABYTE, 16 * 1024];
/// We cannot see whether a request is under way in it, and most open tunnels are idle.
const SILENCE_AT_STOP: Duration = Duration::from_secs(2);
const HTTPS_PORT: u16 = 443;

/// Among a request's extensions. Its HTTP/2 connection counts as busy for as long as the tunnel holds this.
#[derive(Clone)]
pub(in crate::http) struct ConnectionGuard(
    #[expect(dead_code, reason = "it is only held")] pub Arc<dyn Any + Send + Sync>,
);

pub(super) async fn open(
    proxy: &ForwardProxy,
    key: Arc<BalanceKey>,
    mut request: Request<Incoming>,
) -> Result<Response, ApiError> {
    let (outbound, caller) = (destination(proxy, request.uri())?, CallerId::of_balance(key.balance));
    let (origin, steering) = (&outbound.target.origin, steering(request.headers())?);
    let (mut node, mut window) =
        (proxy.nodes.tunnel_node(&steering, &outbound)?, proxy.buffers.permit(caller));
    match node.as_ref().map(|node| node.tunnel_window() as u64) {
        Some(_) if steering.is_bound() && !pipe::has_room(&proxy.buffers, caller) => {
            return Err(proxy
                .buffers
                .reached(proxy.buffers.held_by(caller) >= proxy.buffers.size() / 2)
                .into());
        }
        Some(bytes) if steering.is_bound() => window.grow(bytes, Priority::Normal)?,
        // A tunnel that runs here needs no window, so nobody is refused for it.
        Some(bytes) if !window.try_grow(bytes, proxy.buffers.size() / 2) => node = None,
        _ => {}
    }
    let terms = Terms {
        route: TUNNEL_ROUTE,
        origin,
        included: 0,
        first_slices: &FIRST_SLICES,
        memory: 0,
        silence_at_stop: SILENCE_AT_STOP,
    };
    let supervisor = proxy.authorize(key, terms).await?;
    let connecting = connect(proxy, node, (&outbound, &steering), supervisor.slices.id());
    let (mut supervisor, (upstream, node)) = proxy.connect(supervisor, connecting).await?;
    let window = node.is_some().then_some(window);
    supervisor.node = node;

    let (upgrade, guard) =
        (hyper::upgrade::on(&mut request), request.extensions_mut().remove::<ConnectionGuard>());
    let (traffic, buffers) = (supervisor.traffic.clone(), proxy.buffers.clone());
    proxy.engine().tasks.spawn(supervisor.run(async move {
        if let Ok(client) = upgrade.await {
            pipe::copy(TokioIo::new(client), upstream, &traffic, (&buffers, caller)).await;
        }
        drop((guard, window));
    }));
    Ok(Response::new(Body::empty()))
}

/// The tunnel as the rules for nodes see it. What goes to port 443 is taken for TLS, which a node cannot read.
fn destination(proxy: &ForwardProxy, uri: &Uri) -> Result<Outbound, ApiError> {
    let authority = uri.authority().filter(|authority| !authority.as_str().contains('@'));
    let (host, port) = authority
        .and_then(|authority| Some((authority.host(), authority.port_u16().filter(|port| *port != 0)?)))
        .ok_or_else(|| {
            ApiError::Invalid("CONNECT takes a host and a port, such as example.com:443".into())
        })?;
    if !proxy.connect_ports.allows(port, false) {
        return Err(EngineError::Forbidden(format!("port {port} is not among proxy.connect_ports")).into());
    }
    let url = format!("{}://{host}:{port}", if port == HTTPS_PORT { "https" } else { "http" });
    let (target, _) = UpstreamUrl::parse("the target", &url, Schemes::Http, proxy.upstream.dialer.guard)?;
    Ok(Outbound { method: Method::GET, target, headers: Vec::new(), body: Default::default() })
}

/// The headers of a `CONNECT` go no further, so they can choose a node.
fn steering(headers: &HeaderMap) -> Result<Steering, ApiError> {
    let values = Steering::HEADERS.map(|name| {
        let lines = headers.get_all(name).iter().map(|line| String::from_utf8_lossy(line.as_bytes()));
        lines.collect::<Vec<_>>().join(",")
    });
    let mut steering = Steering::parse(values.each_ref().map(|value| Some(value.as_str())))?;
    // We can see neither whether it holds credentials, nor whether its node has really connected and so earned its share.
    if !steering.is_bound() {
        steering.trust.get_or_insert(Trust::Trusted);
    }
    Ok(steering)
}

/// Also returns the node, if it is the one that connected.
async fn connect(
    proxy: &ForwardProxy,
    node: Option<Arc<dyn SessionNode>>,
    (outbound, steering): (&Outbound, &Steering),
    run: RunId,
) -> Result<(Box<dyn Tunnel>, Option<Arc<dyn SessionNode>>), EngineError> {
    let origin = &outbound.target.origin;
    if let Some(node) = node {
        match node.tunnel(origin, run).await {
            Ok(tunnel) => return Ok((tunnel, Some(node))),
            Err(error) if steering.is_bound() => return Err(error),
            Err(error) => tracing::debug!(%run, "a tunnel runs here, since its node failed: {error}"),
        }
    }
    Ok((Box::new(proxy.upstream.dialer.connect_tcp(origin).await?), None))
}
