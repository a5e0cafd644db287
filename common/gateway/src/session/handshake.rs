//! The opening handshake, with a client and with a relay's upstream.

use std::future::pending;

use bytes::Bytes;
use http::header::{
    CONNECTION, HOST, SEC_WEBSOCKET_ACCEPT, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY,
    SEC_WEBSOCKET_PROTOCOL, SEC_WEBSOCKET_VERSION, UPGRADE, USER_AGENT,
};
use http::request::Parts;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use http_body_util::Empty;
use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use tokio_tungstenite::tungstenite::handshake::client::generate_key;
use tokio_tungstenite::tungstenite::handshake::derive_accept_key;
use tokio_tungstenite::tungstenite::handshake::server::create_response;
use tollmesh_core::outbound::Outbound;
use tollmesh_engine::EngineError;

use crate::error::ApiError;
use crate::nodes::Tunnel;

/// Bounds the head of an upstream's answer.
const HEAD_BYTES_MAX: usize = 64 * 1024;

/// A connection whose handshake is over.
pub(super) struct Socket {
    pub socket: Box<dyn Tunnel>,
    /// What arrived together with the handshake.
    pub early: Vec<u8>,
}

impl Socket {
    /// Takes the stream back from hyper if it is an `S`, so that none of hyper's buffers stay alive.
    pub fn of<S: Tunnel + 'static>(upgraded: Upgraded, bare: fn(S) -> Box<dyn Tunnel>) -> Self {
        match upgraded.downcast::<TokioIo<S>>() {
            Ok(parts) => Self { socket: bare(parts.io.into_inner()), early: parts.read_buf.to_vec() },
            Err(other) => Self { socket: Box::new(TokioIo::new(other)), early: Vec::new() },
        }
    }
}

/// The 101 for a client's request.
pub(super) fn accept(request: &Parts) -> Result<Response<()>, ApiError> {
    let mut head = Request::new(());
    (*head.method_mut(), *head.version_mut()) = (request.method.clone(), request.version);
    *head.headers_mut() = request.headers.clone();
    create_response(&head)
        .map_err(|error| ApiError::Invalid(format!("expected a WebSocket handshake: {error}")))
}

/// The subprotocols that a client offers.
pub(super) fn offered(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    let lists = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|list| list.to_str().ok());
    lists.flat_map(|list| list.split(',')).map(str::trim).filter(|name| !name.is_empty())
}

/// Offers the `client`'s subprotocols, and no extension: compression would hide a message's size.
pub(super) async fn open(
    socket: Box<dyn Tunnel>,
    outbound: &Outbound,
    client: &HeaderMap,
) -> Result<(Socket, Option<HeaderValue>), ApiError> {
    let key = generate_key();
    let mut request = Request::get(outbound.target.path.clone())
        .header(HOST, outbound.target.origin.authority())
        .header(CONNECTION, "Upgrade")
        .header(UPGRADE, "websocket")
        .header(SEC_WEBSOCKET_VERSION, "13")
        .header(SEC_WEBSOCKET_KEY, &key)
        .body(Empty::<Bytes>::new())
        .map_err(failed)?;
    request.headers_mut().extend(outbound.headers.iter().cloned());
    for name in [SEC_WEBSOCKET_PROTOCOL, USER_AGENT] {
        for value in client.get_all(&name) {
            request.headers_mut().append(&name, value.clone());
        }
    }

    let mut builder = hyper::client::conn::http1::Builder::new();
    builder.title_case_headers(true).max_buf_size(HEAD_BYTES_MAX);
    let (mut sender, connection) = builder.handshake(TokioIo::new(socket)).await.map_err(failed)?;
    let exchange = async {
        let response = sender.send_request(request).await.map_err(failed)?;
        let protocol = check(&response, &key, client)?;
        let upgraded = hyper::upgrade::on(response).await.map_err(failed)?;
        Ok((Socket::of(upgraded, |tunnel: Box<dyn Tunnel>| tunnel), protocol))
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

fn check<B>(response: &Response<B>, key: &str, client: &HeaderMap) -> Result<Option<HeaderValue>, ApiError> {
    let headers = response.headers();
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        return Err(failed(format_args!("it answered {}", response.status())));
    }
    if headers.get(SEC_WEBSOCKET_ACCEPT).is_none_or(|accept| *accept != derive_accept_key(key.as_bytes())) {
        return Err(failed("its Sec-WebSocket-Accept is wrong"));
    }
    if headers.get(SEC_WEBSOCKET_EXTENSIONS).is_some_and(|list| !list.is_empty()) {
        return Err(failed("it picked an extension that was not offered"));
    }
    let mut offered = offered(client);
    match headers.get(SEC_WEBSOCKET_PROTOCOL).filter(|name| !name.is_empty()) {
        Some(picked) if !offered.any(|name| name == picked) => {
            Err(failed("it picked a subprotocol that was not offered"))
        }
        picked => Ok(picked.cloned()),
    }
}

fn failed(why: impl std::fmt::Display) -> ApiError {
    EngineError::Unreachable(format!("the WebSocket handshake failed: {why}")).into()
}
