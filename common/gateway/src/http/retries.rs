//! Telling a retry from a new call, on a route whose calls are each charged.

use http::HeaderMap;
use tollmesh_core::request::ProxyRequest;
use tollmesh_payments::payload::PaymentPayload;

use super::checkout::payment_header;

/// Finishes the key of a request under `reuse = "none"`. True if a `payment-identifier` now stands for it.
pub(super) fn identify(request: &mut ProxyRequest, headers: &HeaderMap, has_upload: bool) -> bool {
    if !request.needs_call_id() {
        return false;
    }
    let payment = payment_header(headers).and_then(|header| PaymentPayload::decode(header.as_bytes()).ok());
    let is_free = request.job.route_match.as_ref().is_some_and(|route_match| route_match.is_free());
    match payment.filter(|_| !is_free) {
        Some(PaymentPayload { identifier: Some(identifier), .. }) => {
            request.set_payment_identifier(&identifier);
            return true;
        }
        // An upload's request looks like one that has no body, whose repeat is not checked against a fingerprint.
        Some(payment) => request.set_call_id(&[&payment.id().0.0[..], &[has_upload.into()]].concat()),
        None => request.set_call_id(&rand::random::<[u8; 16]>()),
    }
    false
}
