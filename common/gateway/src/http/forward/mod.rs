//! The gateway as a standard forward proxy: requests in absolute form, and `CONNECT` tunnels.
//!
//! A balance's key in `Proxy-Authorization` pays, in slices. Nothing is stored, shared or sent again, so none of this
//! goes through the engine's look-up.

mod detect;
pub(crate) mod headers;
mod pipe;
mod request;
mod service;
mod supervisor;
mod traffic;
mod tunnel;

use std::sync::Arc;

use axum::response::{IntoResponse, Response};
use http::{Method, Request};
use hyper::body::Incoming;
use tollmesh_engine::EngineError;

pub(super) use self::detect::{Channel, is_for_a_proxy};
pub(crate) use self::service::ForwardProxy;
pub(super) use self::tunnel::ConnectionGuard;
use crate::error::ApiError;

/// `proxy` is `None` unless `proxy.forward` is set.
pub(super) async fn answer(
    proxy: Option<&Arc<ForwardProxy>>,
    request: Request<Incoming>,
    channel: Channel,
) -> Response {
    let answering = async {
        let proxy = proxy
            .ok_or(ApiError::NotAProxy("this gateway is no forward proxy, since proxy.forward is off"))?;
        // A 407 would ask the client to send its key in the clear.
        if !channel.hides_keys() {
            return Err(ApiError::NotAProxy("this proxy takes keys only over TLS; call it at an https URL"));
        }
        let secret = headers::key_in(request.headers()).ok_or(ApiError::ProxyKeyRequired)?;
        let key = proxy.find_key(&secret).await?;
        if request.method() == Method::CONNECT {
            tunnel::open(proxy, key, request).await
        } else {
            request::forward(proxy, (key, &secret), request, channel).await
        }
    };
    match answering.await {
        Err(ApiError::Engine(EngineError::UnknownKey)) => ApiError::ProxyKeyRequired.into_response(),
        answered => answered.into_response(),
    }
}
