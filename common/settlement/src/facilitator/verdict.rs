//! What a facilitator's answer proves. Its verdict is in the body, whatever the HTTP status.

use http::StatusCode;
use serde::Deserialize;
use tollmesh_core::payment::{RefusalKind, Settlement};
use tollmesh_payments::error::{Unavailable, VerifyError};
use tollmesh_payments::wire::clip;

use crate::scheme::{Attempt, refused, unknown};

/// Words in a reason that tell of the facilitator's trouble, not of the payment.
const NO_VERDICT: &[&str] = &[
    "pending",
    "timeout",
    "timed_out",
    "timed out",
    "unexpected",
    "unknown_error",
    "internal",
    "unavailable",
];
const USED: &[&str] =
    &["already_used", "already used", "nonce_used", "duplicate", "already_settled", "already_processed"];
/// The facilitator or our own account with it is at fault, and nothing was sent. The payer is not to blame.
const NOT_THE_PAYERS: &[&str] = &[
    "blocked_by_location",
    "failed_to_get_balance",
    "failed_to_get_network",
    "failed_to_check",
    "failed_to_verify",
    "signing_failed",
    "invalid_network",
    "invalid_scheme",
    "invalid_x402_version",
    "invalid_payment_requirements",
    "invalid_bazaar_extension",
    "amount_too_low",
    "to_address_kyt",
    "missing_eip712_domain",
    "token_name_mismatch",
    "token_version_mismatch",
    "eip3009_not_supported",
    "receiver_ata",
];
/// Failures that can come after the transaction has left, even where none is named.
const MAY_HAVE_BEEN_SENT: &[&str] =
    &["node_failure", "failed_to_execute_transfer", "failed_to_get_receipt", "confirmation_failed"];
/// A transaction that is named with one of these is in a block, and failed there.
const REVERTED: &[&str] = &["transaction_state", "failed_onchain"];
/// Faults that are found before anything is sent, and so are believed even under a 5xx.
const FOUND_BEFORE_SENDING: &[&str] =
    &["insufficient", "signature", "mismatch", "valid_before", "valid_after", "simulation", "unsupported"];

/// Refusals that a valid, unused signature can get too, because its payer lacks the funds.
const MAYBE_UNFUNDED: &[&str] = &["insufficient", "simulation"];
/// The Solana errors, quoted beside a failed simulation, that do rule the payment out.
const EXPIRED_OR_LANDED: &[&str] = &["blockhashnotfound", "alreadyprocessed"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Answer {
    #[serde(alias = "is_valid")]
    is_valid: Option<bool>,
    success: Option<bool>,
    #[serde(alias = "invalid_reason")]
    invalid_reason: Option<String>,
    #[serde(alias = "invalid_message")]
    invalid_message: Option<String>,
    #[serde(alias = "error_reason")]
    error_reason: Option<String>,
    #[serde(alias = "error_message")]
    error_message: Option<String>,
    transaction: Option<String>,
    /// Coinbase's own errors, which are about our account and not about a payment.
    error_type: Option<String>,
}

impl Answer {
    fn transaction(&self) -> String {
        printable(self.transaction.as_deref().unwrap_or_default())
    }

    fn without_verdict(&self, status: StatusCode) -> String {
        let code =
            self.error_type.as_deref().map(|code| format!(": {}", printable(code))).unwrap_or_default();
        format!("the facilitator answered {status} with no verdict{code}")
    }
}

/// A facilitator's words go into logs and into the store, which takes no control characters.
fn printable(text: &str) -> String {
    clip(text, 160).replace(char::is_control, "")
}

/// Only the code is kept: a facilitator's longer message may quote the payment.
fn reason(code: Option<String>) -> String {
    let code = code.filter(|code| !code.is_empty());
    code.map_or_else(|| "the facilitator gave no reason".to_owned(), |code| printable(&code))
}

fn says(reason: &str, words: &[&str]) -> bool {
    let reason = reason.to_ascii_lowercase();
    words.iter().any(|word| reason.contains(word))
}

pub(super) fn verification(status: StatusCode, body: &[u8]) -> Result<(), VerifyError> {
    let answer: Answer = serde_json::from_slice(body).unwrap_or_default();
    match answer.is_valid {
        Some(true) => Ok(()),
        Some(false) => match reason(answer.invalid_reason) {
            reason if says(&reason, NO_VERDICT) || says(&reason, NOT_THE_PAYERS) => Err(
                VerifyError::Unavailable(format!("the facilitator could not check the payment: {reason}")),
            ),
            reason if says(&reason, &["valid_after"]) => {
                Err(VerifyError::refused(format!("{reason}: the payment is not yet valid")))
            }
            reason if says(&reason, USED) => {
                Err(VerifyError::Refused(RefusalKind::AlreadyUsed.because(reason)))
            }
            reason => Err(VerifyError::refused(reason)),
        },
        None => Err(VerifyError::Unavailable(answer.without_verdict(status))),
    }
}

/// Whether an answer to `/verify` proves the payer's wallet. A facilitator stops at the first fault that it
/// finds, so a refusal for lack of funds leaves open whether the signature is good.
pub(super) fn proof(status: StatusCode, body: &[u8]) -> Result<(), VerifyError> {
    let answer: Answer = serde_json::from_slice(body).unwrap_or_default();
    let is_ruled_out = answer.invalid_message.is_some_and(|message| says(&message, EXPIRED_OR_LANDED));
    let code = reason(answer.invalid_reason);
    if answer.is_valid == Some(false) && says(&code, MAYBE_UNFUNDED) && !is_ruled_out {
        return Err(VerifyError::Unavailable(format!("the facilitator could not prove the payer: {code}")));
    }
    verification(status, body)
}

pub(super) fn settlement(status: StatusCode, body: &[u8], attempt: Attempt) -> Settlement {
    let answer: Answer = serde_json::from_slice(body).unwrap_or_default();
    let transaction = answer.transaction();
    match answer.success {
        Some(true) => return Settlement::landed(transaction),
        Some(false) => {}
        None => {
            let reason = Unavailable(answer.without_verdict(status));
            let turned_away = matches!(status.as_u16(), 401..=405 | 413 | 415 | 429);
            return if turned_away { attempt.unsent(reason) } else { unknown(reason) };
        }
    }
    let reason = reason(answer.error_reason);
    // It was unused when it was verified, so its money may have moved since, to us or to another seller.
    if says(&reason, USED) {
        return Settlement::Unattributed { reason: format!("said used: {reason}"), transaction: None };
    }
    if attempt == Attempt::Later || says(&reason, MAY_HAVE_BEEN_SENT) {
        return unknown(reason);
    }
    if transaction.is_empty() && says(&reason, NOT_THE_PAYERS) {
        return attempt
            .unsent(Unavailable(format!("the facilitator could not settle the payment: {reason}")));
    }
    // A transaction is known to have failed only if it is named; one that is named and has not
    // failed may be on its way.
    let may_have_been_sent = says(&reason, &["transaction_failed"]) == transaction.is_empty();
    let reverted = says(&reason, REVERTED);
    let broke_down = status.is_server_error() && !says(&reason, FOUND_BEFORE_SENDING);
    // Some give a failure's code to a transaction that they merely stopped waiting for.
    let gave_up =
        !transaction.is_empty() && answer.error_message.is_some_and(|words| says(&words, NO_VERDICT));
    if gave_up || says(&reason, NO_VERDICT) || may_have_been_sent && !reverted || broke_down {
        unknown(reason)
    } else {
        refused(reason)
    }
}

/// The transaction that an answer says the facilitator has sent.
pub(super) fn sent_transaction(body: &[u8]) -> Option<String> {
    let answer: Answer = serde_json::from_slice(body).ok()?;
    Some(answer.transaction()).filter(|name| !name.is_empty() && !says(&reason(answer.error_reason), USED))
}

/// Whether a refusal tells of a transaction, which may have paid us whoever sent it.
pub(super) fn tells_of_a_transaction(body: &[u8]) -> bool {
    let answer: Answer = serde_json::from_slice(body).unwrap_or_default();
    answer.transaction.is_some_and(|name| !name.is_empty()) || says(&reason(answer.error_reason), USED)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn kind(status: u16, body: &str, attempt: Attempt) -> &'static str {
        match settlement(StatusCode::from_u16(status).unwrap(), body.as_bytes(), attempt) {
            Settlement::Landed { .. } => "landed",
            Settlement::Refused { .. } => "refused",
            Settlement::NotAttempted { .. } => "not attempted",
            Settlement::Unattributed { .. } => "said used",
            Settlement::Unknown { .. } => "unknown",
        }
    }

    #[test]
    fn only_a_first_and_definite_refusal_is_believed() {
        let no =
            |reason, hash| json!({"success": false, "errorReason": reason, "transaction": hash}).to_string();
        let impatient = json!({"success": false, "errorReason": "transaction_failed", "transaction": "5x",
            "errorMessage": "Transaction confirmation timeout"});
        let cases = [
            (200, impatient.to_string(), "unknown", "unknown"),
            (200, r#"{"success":true,"transaction":"0x1"}"#.to_owned(), "landed", "landed"),
            (200, no("insufficient_funds", ""), "refused", "unknown"),
            (500, no("insufficient_funds", ""), "refused", "unknown"),
            (400, r#"{"success":false,"error_reason":"invalid_signature"}"#.to_owned(), "refused", "unknown"),
            (200, no("settlement_pending", "0x1"), "unknown", "unknown"),
            (200, no("settlement_pending", ""), "unknown", "unknown"),
            (200, no("unexpected_settle_error", ""), "unknown", "unknown"),
            (200, no("invalid_exact_evm_transaction_failed", ""), "unknown", "unknown"),
            (200, no("invalid_exact_evm_transaction_failed", "0x1"), "refused", "unknown"),
            (200, no("invalid_transaction_state", "0x1"), "refused", "unknown"),
            (200, no("something_new", "0x1"), "unknown", "unknown"),
            (500, no("something_new", ""), "unknown", "unknown"),
            (200, no("invalid_exact_evm_nonce_already_used", ""), "said used", "said used"),
            (200, no("duplicate_settlement", ""), "said used", "said used"),
            (400, no("request_blocked_by_location", ""), "not attempted", "unknown"),
            (400, no("invalid_exact_evm_failed_to_get_balance", ""), "not attempted", "unknown"),
            (400, no("settle_exact_node_failure", ""), "unknown", "unknown"),
            (400, no("invalid_exact_evm_failed_to_execute_transfer", ""), "unknown", "unknown"),
            (400, no("settle_exact_failed_onchain", "0x1"), "refused", "unknown"),
            (200, no("invalid_exact_evm_payload_authorization_valid_before", ""), "refused", "unknown"),
            (502, "<html>".to_owned(), "unknown", "unknown"),
            (200, "{}".to_owned(), "unknown", "unknown"),
            (401, String::new(), "not attempted", "unknown"),
        ];
        for (status, body, first, later) in cases {
            assert_eq!(kind(status, &body, Attempt::First), first, "{status} {body}");
            assert_eq!(kind(status, &body, Attempt::Later), later, "{status} {body}");
        }
    }

    #[test]
    fn a_refusal_for_lack_of_funds_leaves_a_proof_open() {
        let verdict = |reason, message| {
            let body = json!({"isValid": false, "invalidReason": reason, "invalidMessage": message});
            proof(StatusCode::OK, body.to_string().as_bytes())
        };
        assert_eq!(proof(StatusCode::OK, br#"{"isValid":true}"#), Ok(()));
        for reason in ["insufficient_funds", "transaction_simulation_failed", "unexpected_verify_error"] {
            assert!(matches!(verdict(reason, ""), Err(VerifyError::Unavailable(_))), "{reason}");
        }
        for (reason, message) in [
            ("invalid_exact_evm_payload_signature", ""),
            ("invalid_exact_evm_nonce_already_used", ""),
            ("transaction_simulation_failed", "Simulation failed: BlockhashNotFound"),
        ] {
            assert!(matches!(verdict(reason, message), Err(VerifyError::Refused(_))), "{reason}");
        }
    }

    #[test]
    fn a_facilitators_own_trouble_is_no_refusal() {
        let verdict =
            |status, body: &str| verification(StatusCode::from_u16(status).unwrap(), body.as_bytes());
        let invalid = |reason| json!({"isValid": false, "invalidReason": reason}).to_string();
        assert_eq!(verdict(200, r#"{"isValid":true}"#), Ok(()));
        assert!(matches!(verdict(400, &invalid("insufficient_funds")), Err(VerifyError::Refused(_))));
        assert!(matches!(
            verdict(500, &invalid("unexpected_verify_error")),
            Err(VerifyError::Unavailable(_))
        ));
        assert!(matches!(verdict(401, "no"), Err(VerifyError::Unavailable(_))));
    }
}
