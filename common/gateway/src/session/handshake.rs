//! The opening handshake, with a client and with a relay's upstream.

use std::future::pending;

use bytes::Bytes;
use http::header::{
    CONNECTION, HOST, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY,
    SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE,
};
use http::request::Parts;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode};
use http_body_util::Empty;
use hyper::upgrade::{OnUpgrade, Upgraded};
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::handshake::server::create_response;
use tollmesh_core::outbound::Outbound;
use tollmesh_core::outbound::headers::holds_balance_key;
use tollmesh_engine::EngineError;

use crate::error::ApiError;
use crate::nodes::Tunnel;

/// Bounds the head of an upstream's answer.
const HEAD_BYTES_MAX: usize = 64 * 1024;

/// What a client offers, and a server picks from.
pub(super) static OFFERS: [HeaderName; 2] = [SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_EXTENSIONS];

/// A connection whose handshake is over.
pub(super) struct Socket {
    pub socket: Box<dyn Tunnel>,
    /// What arrived together with the handshake.
    pub early: Vec<u8>,
    /// Whether its two ends have agreed an extension.
    pub has_extensions: bool,
}

impl Socket {
    /// Takes the stream back from hyper if it is an `S`, so that none of hyper's buffers stay alive.
    pub fn of<S: Tunnel + 'static>(upgraded: Upgraded, bare: fn(S) -> Box<dyn Tunnel>) -> Self {
        let (socket, early): (Box<dyn Tunnel>, _) = match upgraded.downcast::<TokioIo<S>>() {
            Ok(parts) => (bare(parts.io.into_inner()), parts.read_buf.to_vec()),
            Err(other) => (Box::new(TokioIo::new(other)), Vec::new()),
        };
        Self { socket, early, has_extensions: false }
    }
}

/// A client's valid handshake, which has not been answered yet.
pub(super) struct Accepted {
    pub response: Response<()>,
    pub upgrade: OnUpgrade,
}

pub(super) fn accept(request: &mut Parts) -> Result<Accepted, ApiError> {
    let mut head = Request::new(());
    (*head.method_mut(), *head.version_mut()) = (request.method.clone(), request.version);
    *head.headers_mut() = request.headers.clone();
    let response = create_response(&head)
        .map_err(|error| ApiError::Invalid(format!("expected a WebSocket handshake: {error}")))?;
    Ok(Accepted { response, upgrade: request.extensions.remove().ok_or(EngineError::Internal)? })
}

/// The subprotocols that a client offers.
pub(super) fn offered(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim).filter(|name| !name.is_empty())
}

/// The subprotocols and extensions that a client offers, as headers for its upstream.
pub(super) fn offers(client: &HeaderMap) -> Result<HeaderMap, ApiError> {
    if offered(client).any(|name| holds_balance_key(name.as_bytes())) {
        return Err(ApiError::Invalid("a subprotocol holds a balance key, which is never sent on".into()));
    }
    let offers = client.iter().filter(|(name, value)| OFFERS.contains(name) && !value.is_empty());
    Ok(offers.map(|(name, value)| (name.clone(), value.clone())).collect())
}

/// An upstream that has accepted the handshake.
pub(super) struct Opened {
    pub socket: Socket,
    /// Those of its headers that say which of the offers it picked.
    pub agreed: HeaderMap,
    pub headers: HeaderMap,
}

pub(super) async fn open(socket: Box<dyn Tunnel>, outbound: &Outbound) -> Result<Opened, ApiError> {
    let key = generate_key();
    let mut request = Request::get(outbound.target.path.clone())
        .header(HOST, outbound.target.origin.authority())
        .header(CONNECTION, "Upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_KEY, &key)
        .body(Empty::<Bytes>::new())
        .map_err(failed)?;
    let sent = HeaderMap::from_iter(outbound.headers.iter().cloned());
    request.headers_mut().extend(sent.clone());

    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.title_case_headers(true).max_buf_size(HEAD_BYTES_MAX);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await.map_err(failed)?;
    let exchange = async {
        let response = sender.send_request(request).await.map_err(failed)?;
        let (agreed, headers) = (check(&response, &key, &sent)?, response.headers().clone());
        let upgraded = hyper::upgrade::on(response).await.map_err(failed)?;
        let has_extensions = agreed.contains_key(SEC_WEBSOCKET_EXTENSIONS);
        let socket = Socket { has_extensions, ..Socket::of(upgraded, |tunnel: Box<dyn Tunnel>| tunnel) };
        Ok(Opened { socket, agreed, headers })
    };
    let drive = async {
        // However it ends, the exchange is told.
        let _ = connection.with_upgrades().await;
        pending().await
    };
    tokio::select! {
        opened = exchange => opened,
        never = drive => never,
    }
}

/// Returns the headers that say what was agreed. The client judges an extension's parameters.
fn check<B>(response: &Response<B>, key: &str, sent: &HeaderMap) -> Result<HeaderMap, ApiError> {
    let headers = response.headers();
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(ApiError::HandshakeRefused { status: response.status(), is_passed_on: false });
    }
    if headers.get(SEC_WEBSOCKET_ACCEPT).is_none_or(|accept| *accept != derive_accept_key(key.as_bytes())) {
        return Err(failed("its Sec-WebSocket-Accept is wrong"));
    }
    let agreed = headers.iter().filter(|(name, value)| OFFERS.contains(name) && !value.is_empty());
    let agreed: HeaderMap = agreed.map(|(name, value)| (name.clone(), value.clone())).collect();
    if agreed.contains_key(SEC_WEBSOCKET_EXTENSIONS) && !sent.contains_key(SEC_WEBSOCKET_EXTENSIONS) {
        return Err(failed("it picked an extension that was not offered"));
    }
    if agreed.get_all(SEC_WEBSOCKET_PROTOCOL).iter().any(|picked| !offered(sent).any(|name| name == picked)) {
        return Err(failed("it picked a subprotocol that was not offered"));
    }
    Ok(agreed)
}

fn failed(why: impl std::fmt::Display) -> ApiError {
    EngineError::Unreachable(format!("the WebSocket handshake failed: {why}")).into()
}
