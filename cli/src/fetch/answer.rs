//! Telling an upstream's answer from a gateway's own error, and showing its head.

use std::fmt::Write as _;

use http::{HeaderMap, StatusCode};
use serde_json::Value;
use tollmesh_core::outbound::headers::{GATEWAY_ERROR, is_hop_by_hop, is_the_gateways};
use tollmesh_payments::client::Reply;

/// Who is asked.
#[derive(Clone, Copy, PartialEq)]
pub enum Route {
    /// An upstream, through `POST /proxy`.
    Proxied,
    /// An API that the gateway sells under `/t/`.
    Target,
    /// The gateway itself, or another seller.
    Direct,
}

impl Route {
    pub fn of(url: &str) -> Self {
        match url {
            _ if url.starts_with("/t/") => Self::Target,
            _ if url.starts_with('/') => Self::Direct,
            _ => Self::Proxied,
        }
    }

    /// What went wrong, if `reply` is not from whom was asked. Their own errors are answers like any other.
    pub fn failure_in(self, reply: &Reply) -> Option<String> {
        let was_bought = reply.receipt.is_some() && reply.gateway_code().is_none();
        let is_answer = match self {
            Self::Proxied => reply.status.is_success() || reply.is_relayed() || was_bought,
            Self::Target => !reply.headers.contains_key(GATEWAY_ERROR),
            Self::Direct => true,
        };
        (!is_answer).then(|| gateway_failure(reply))
    }
}

pub fn gateway_failure(reply: &Reply) -> String {
    let body: Value = serde_json::from_slice(&reply.body).unwrap_or_default();
    match (body["error"].as_str().or(body["error"]["message"].as_str()), body["code"].as_str()) {
        (Some(error), Some(code)) => {
            format!("the gateway answered {} ({code}): {error}", reply.status.as_u16())
        }
        _ => format!("the gateway answered {}", reply.status),
    }
}

pub fn status_line(status: StatusCode) -> String {
    format!("HTTP {} {}", status.as_u16(), status.canonical_reason().unwrap_or_default())
        .trim_end()
        .to_owned()
}

/// An upstream's head is shown without what the gateway added.
pub fn head_text(route: Route, status: StatusCode, headers: &HeaderMap) -> String {
    let mut text = status_line(status) + "\n";
    for (name, value) in headers {
        let name = name.as_str();
        let was_added = is_the_gateways(name)
            || is_hop_by_hop(name)
            || name.starts_with("x-tollmesh-")
            || name == "content-security-policy" && value == "sandbox";
        if route != Route::Proxied || !was_added {
            let _ = writeln!(text, "{name}: {}", String::from_utf8_lossy(value.as_bytes()));
        }
    }
    text + "\n"
}
