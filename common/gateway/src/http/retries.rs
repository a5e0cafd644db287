//! Telling a retry from a new call, on a route whose calls are each charged.

use http::HeaderMap;
use tollmesh_core::request::ProxyRequest;
use tollmesh_payments::schemes::SchemePayload;

use super::checkout::payment_header;

/// Finishes the key of a request under `reuse = "none"`. True if a `payment-identifier` now stands for it.
pub(super) fn identify(request: &mut ProxyRequest, headers: &HeaderMap, has_upload: bool) -> bool {
    if !request.needs_call_id() {
        return false;
    }
    let payment = payment_header(headers).and_then(|header| SchemePayload::decode(header.as_bytes()).ok());
    let is_free = request.job.route_match.as_ref().is_some_and(|route_match| route_match.is_free());
    let (identifier, payment) = match payment.filter(|_| !is_free) {
        Some(SchemePayload::Exact(payment)) => (payment.identifier.clone(), Some(payment.id())),
        Some(SchemePayload::Upto(permit)) => (permit.identifier, Some(permit.payload.id())),
        // Vouchers repeat, so one never identifies a retry.
        Some(SchemePayload::Channel(voucher)) => (voucher.identifier, None),
        None => (None, None),
    };
    match (identifier, payment) {
        (Some(identifier), _) => {
            request.set_payment_identifier(&identifier);
            return true;
        }
        // An upload's request looks like one that has no body, whose repeat is not checked against a fingerprint.
        (None, Some(payment)) => request.set_call_id(&[&payment.0.0[..], &[has_upload.into()]].concat()),
        (None, None) => {
            request.set_call_id(&rand::random::<[u8; 16]>());
            request.is_one_off = true;
        }
    }
    false
}
