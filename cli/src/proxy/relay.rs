//! One call: from a program's request to the paying client's, and from its reply or its error to a response.

use std::io;

use axum::body::Body;
use axum::response::Response;
use futures_util::stream;
use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::json;
use tokio::sync::{mpsc, oneshot};
use tollmesh_core::outbound::headers::holds_balance_key;
use tollmesh_core::outbound::headers::{GATEWAY_ERROR, is_hop_by_hop};
use tollmesh_payments::client::{Charge, Error, Part, Reply};

use super::routes::Mount;

/// An error of the proxy's own, in the form of a gateway's.
pub struct Refusal {
    pub status: StatusCode,
    pub code: String,
    pub message: String,
    pub charge: Charge,
}

impl Refusal {
    pub fn new(status: StatusCode, code: &str, message: impl Into<String>) -> Self {
        Self { status, code: code.to_owned(), message: message.into(), charge: Charge::NotPaid }
    }

    pub fn internal() -> Self {
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "internal_error", "the proxy failed")
    }

    pub fn of(error: &Error) -> Self {
        let (status, code, advice) = match error {
            Error::OverBudget { .. } => (StatusCode::PAYMENT_REQUIRED, "budget_spent", " (--budget)"),
            Error::TooExpensive { .. } => (StatusCode::PAYMENT_REQUIRED, "too_expensive", " (--max-price)"),
            Error::CannotPay(_) | Error::Refused(_) => (StatusCode::PAYMENT_REQUIRED, "cannot_pay", ""),
            Error::Unresolved(_) => (StatusCode::BAD_GATEWAY, "answer_lost", ""),
            _ => (StatusCode::BAD_GATEWAY, "gateway_failed", ""),
        };
        Self { charge: error.charge(), ..Self::new(status, code, format!("{error}{advice}")) }
    }

    pub fn into_response(self) -> Response {
        let Self { status, code, message, charge } = self;
        let body = json!({"error": format!("{message}; {charge}"), "code": code, "charge": charge.name()});
        let mut response = Response::new(body.to_string().into());
        *response.status_mut() = status;
        let headers = response.headers_mut();
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        HeaderValue::try_from(code).into_iter().for_each(|code| drop(headers.insert(GATEWAY_ERROR, code)));
        discourage_retry(headers, &charge);
        response
    }
}

/// The models' SDKs repeat a call that failed, which would pay again, unless this header tells them not to.
fn discourage_retry(headers: &mut HeaderMap, charge: &Charge) {
    if *charge != Charge::NotPaid {
        headers.insert("x-should-retry", HeaderValue::from_static("false"));
    }
}

/// Leaves out what concerns one connection.
fn end_to_end(headers: &HeaderMap, is_dropped: impl Fn(&str) -> bool) -> HeaderMap {
    let listed = headers.get_all(CONNECTION).iter().filter_map(|names| names.to_str().ok());
    let listed: Vec<_> =
        listed.flat_map(|names| names.split(',')).map(|name| name.trim().to_lowercase()).collect();
    let is_kept =
        |name: &str| !is_hop_by_hop(name) && !is_dropped(name) && !listed.iter().any(|it| it == name);
    headers
        .iter()
        .filter(|(name, _)| is_kept(name.as_str()))
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The proxy does the paying, so no payment or key of the program's goes on.
pub fn request_headers(headers: &HeaderMap) -> HeaderMap {
    end_to_end(headers, |name| {
        headers.get_all(name).iter().any(|value| holds_balance_key(value.as_bytes()))
            || matches!(
                name,
                "host" | "content-length" | "expect" | "payment-signature" | "x-payment" | "x-tollmesh-key"
            )
    })
}

/// All of these are the upstream's.
pub fn forwarded_headers(headers: &HeaderMap) -> HeaderMap {
    end_to_end(headers, |name| matches!(name, "host" | "expect"))
}

pub fn response(status: StatusCode, headers: &HeaderMap, body: Body, mount: Option<&Mount>) -> Response {
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (status, end_to_end(headers, |_| false));
    mount.iter().for_each(|mount| mount.rewrite(response.headers_mut()));
    response
}

/// A reply that was not streamed.
fn whole(reply: Reply, mount: &Mount) -> Response {
    let mut response = response(reply.status, &reply.headers, reply.body.clone().into(), Some(mount));
    let charge = reply.charge();
    // An error with no receipt may be a front's, in place of an answer that was charged for.
    if reply.headers.contains_key(GATEWAY_ERROR) || matches!(charge, Charge::NoReceipt(_)) {
        discourage_retry(response.headers_mut(), &charge);
    }
    response
}

/// Answers as soon as a successful reply's head has come, and else when the call has ended.
pub async fn respond(
    mut parts: mpsc::Receiver<Part>,
    ended: oneshot::Receiver<Result<Reply, Refusal>>,
    mount: &Mount,
) -> Response {
    let Some(Part::Head { status, headers }) = parts.recv().await else {
        return match ended.await {
            Ok(Ok(reply)) => whole(reply, mount),
            Ok(Err(refusal)) => refusal.into_response(),
            Err(_) => Refusal::internal().into_response(),
        };
    };
    // An error closes the connection short of the body's end, so the program cannot take a part for the whole.
    let pieces = stream::try_unfold((parts, ended), async |(mut parts, ended)| match parts.recv().await {
        Some(Part::Data(bytes)) => Ok(Some((bytes, (parts, ended)))),
        _ => match ended.await {
            Ok(Ok(reply)) if reply.status.is_success() => Ok(None),
            _ => Err(io::Error::other("the reply broke off")),
        },
    });
    response(status, &headers, Body::from_stream(pieces), Some(mount))
}
