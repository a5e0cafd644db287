//! What a seller's answer says about a payment. Only a clear "no" counts as one.

use serde::Deserialize;
use tollmesh_core::payment::RefusalKind;

use super::offer;
use super::request::Reply;
use crate::wire::{self, clip};

/// x402's reasons for a failed settlement that show that no transaction can have moved the money.
const NEVER_SENT: [&str; 4] = ["insufficient_funds", "insufficient_balance", "signature", "mismatch"];
/// Parts of the codes that facilitators give a payment once it has landed. x402 has no single code for that.
const ALREADY_USED: [&str; 2] = ["already_used", "duplicate"];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// The call's last word, whatever its status.
    Answered,
    /// Not taken, and it will not be.
    Refused(String),
    /// Turned away for now, and not taken.
    Busy(String),
    /// A gateway has bound it to the request, and is still at work.
    Pending(String),
    /// The answer is a front's, or says nothing of the payment. The same payment may yet get the real one.
    Lost(String),
    /// It has moved already, so an earlier attempt must have arrived.
    Used(String),
    /// It may have moved, and the seller will not say. Sending it again could repeat the request.
    Unknown(String),
}

/// Whether a seller's reason holds one of these codes. Some sellers write them as words.
fn has_code(reason: &str, codes: &[&str]) -> bool {
    let reason = reason.to_ascii_lowercase().replace(' ', "_");
    codes.iter().any(|code| reason.contains(code))
}

impl Verdict {
    pub fn of(reply: &Reply) -> Self {
        if reply.is_challenge() {
            return Self::of_challenge(reply);
        }
        if !reply.asks_to_repeat() {
            return Self::Answered;
        }
        let reason =
            reply.error_field("error").unwrap_or_else(|| format!("the answer was {}", reply.status.as_u16()));
        match reply.gateway_code().as_deref() {
            _ if reply.says_nothing_was_taken() => Self::Busy(reason),
            Some("settlement_pending" | "answer_pending") => Self::Pending(reason),
            _ => Self::Lost(reason),
        }
    }

    /// x402's own middleware answers 402 to every failed settlement, even one whose transaction is on its way.
    fn of_challenge(reply: &Reply) -> Self {
        #[derive(Default, Deserialize)]
        #[serde(default, rename_all = "camelCase")]
        struct Settled {
            error_reason: Option<String>,
        }
        let Some(header) = reply.receipt_header() else {
            return match offer::stated_refusal(reply) {
                Some(reason)
                    if reply.is_refusal(RefusalKind::AlreadyUsed) || has_code(&reason, &ALREADY_USED) =>
                {
                    Self::Used(reason)
                }
                Some(reason) if has_code(&reason, &["pending"]) => Self::Unknown(reason),
                Some(reason) => Self::Refused(reason),
                None if offer::has_challenge(reply) => Self::Refused(offer::refusal(reply)),
                None => Self::Unknown("the answer was 402, with no reason".to_owned()),
            };
        };
        let json = wire::from_base64(header.as_bytes()).unwrap_or_default();
        let settled: Settled = serde_json::from_slice(&json).unwrap_or_default();
        let reason = settled.error_reason.or_else(|| offer::stated_refusal(reply)).unwrap_or_default();
        let reason = clip(&reason, 300).to_owned();
        match NEVER_SENT.iter().any(|words| reason.contains(words)) {
            true => Self::Refused(reason),
            false => Self::Unknown(format!("the seller's settlement ended in {reason:?}")),
        }
    }
}

#[cfg(test)]
mod tests {
    use http::HeaderMap;
    use serde_json::{Value, json};

    use super::*;

    fn verdict(status: u16, headers: &[(&'static str, &str)], body: Value) -> String {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let reply =
            Reply::new(status.try_into().unwrap(), HeaderMap::from_iter(headers), body.to_string().into());
        format!("{:?}", Verdict::of(&reply)).split('(').next().unwrap().to_owned()
    }

    #[test]
    fn only_a_clear_no_is_a_refusal() {
        let challenge = |error: &str| json!({"x402Version": 1, "accepts": [], "error": error});
        assert_eq!(verdict(402, &[], challenge("insufficient_funds")), "Refused");
        assert_eq!(verdict(402, &[], challenge("invalid_exact_evm_nonce_already_used")), "Used");
        assert_eq!(verdict(402, &[("x-tollmesh-refusal", "already_used")], challenge("any words")), "Used");
        assert_eq!(verdict(402, &[], challenge("settlement_pending")), "Unknown");
        assert_eq!(verdict(402, &[], json!({})), "Unknown");
        for (reason, expected) in [
            ("insufficient_funds", "Refused"),
            ("settlement_pending", "Unknown"),
            ("invalid_exact_evm_transaction_failed", "Unknown"),
            ("fetch failed", "Unknown"),
        ] {
            let header = wire::to_base64(json!({"success": false, "errorReason": reason}).to_string());
            assert_eq!(verdict(402, &[("payment-response", &header)], json!({})), expected, "{reason}");
        }
    }

    #[test]
    fn a_front_the_gateway_and_an_upstream_are_told_apart() {
        let error = |code: &str| json!({"error": "why", "code": code});
        for status in [502, 503, 504, 520, 524] {
            assert_eq!(verdict(status, &[], Value::Null), "Lost");
        }
        assert_eq!(verdict(503, &[], error("payments_unavailable")), "Busy");
        assert_eq!(verdict(503, &[], error("settlement_pending")), "Pending");
        assert_eq!(verdict(503, &[], error("journal_unavailable")), "Lost");
        assert_eq!(verdict(502, &[], error("outcome_unknown")), "Answered");
        for status in [402, 429, 503, 524] {
            let relayed = [("content-security-policy", "sandbox")];
            assert_eq!(verdict(status, &relayed, error("settlement_pending")), "Answered");
        }
    }
}
