//! The ways in which a call to a provider can fail, and which failures are worth a retry.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use serde_json::Value;

pub const RETRY_DELAY_DEFAULT: Duration = Duration::from_millis(250);

/// Callers see these messages and never the provider's own, which could quote the operator's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProviderError {
    #[error("the provider cannot be reached")]
    Unreachable,
    #[error("the provider did not accept the API key")]
    InvalidKey,
    #[error("the model is not allowed for this API key")]
    NotAllowed,
    #[error("the provider refused the request for JSON, which its `structure` setting can change")]
    StructureRefused,
    #[error("the provider refused the token limit's field, which its `token_field` setting can change")]
    TokenFieldRefused,
    /// An error inside a successful response, of a kind that passes.
    #[error("the provider was overloaded, or gave up on the answer")]
    Transient,
    #[error("the answer was cut off at its limit of {0} tokens, which `debates.answer_tokens` raises")]
    CutOff(u32),
    #[error("the model spent its limit of {0} tokens on thinking; `debates.answer_tokens` raises that limit")]
    OnlyThought(u32),
    #[error("the model's answer was empty, but for its thinking")]
    NoAnswer,
    #[error("the account with the provider has no credit left")]
    OutOfCredit,
    #[error("the provider's rate limit was exceeded")]
    RateLimited,
    #[error("the provider answered with status {0}")]
    Status(u16),
    #[error("the provider reported an error")]
    Reported,
    #[error("the provider's answer cannot be understood")]
    InvalidResponse,
    #[error("the model, or its provider's filter, declined to answer")]
    Declined,
    #[error("the model wrote nothing")]
    Empty,
    #[error("the provider's answer broke off")]
    Interrupted,
    #[error("the provider's answer ran past its limit")]
    TooLong,
    #[error("the model took too long")]
    Timeout,
}

impl ProviderError {
    /// The keys of the config that the operator should look at, if any can mend this error.
    pub fn config_hint(self, provider: &str) -> Option<String> {
        Some(match self {
            Self::Unreachable => format!("providers.{provider}.url"),
            Self::InvalidKey => format!("providers.{provider}.key_env or key_file"),
            Self::NotAllowed | Self::Status(404) => "the model's id or provider_id".into(),
            Self::StructureRefused => format!("providers.{provider}.structure"),
            Self::TokenFieldRefused => format!("providers.{provider}.token_field"),
            Self::Status(400 | 422) => format!("providers.{provider}.structure, and the model's extra_body"),
            Self::CutOff(_) | Self::OnlyThought(_) => {
                "debates.answer_tokens, and the model's extra_body".into()
            }
            Self::Timeout => "debates.model_timeout and debates.silence_timeout".into(),
            _ => return None,
        })
    }

    pub fn of_status(status: u16) -> Self {
        match status {
            401 => Self::InvalidKey,
            403 => Self::NotAllowed,
            402 => Self::OutOfCredit,
            429 => Self::RateLimited,
            _ => Self::Status(status),
        }
    }
}

/// Returns the `error` object of a body or a chunk, if it has one. Gemini wraps its body in an array.
pub fn error_in(body: &Value) -> Option<&Value> {
    body.get(0).unwrap_or(body).get("error").filter(|error| !error.is_null())
}

/// Interprets an `error` object that came inside a successful response.
pub fn classify_embedded(error: &Value) -> ProviderError {
    const TRANSIENT: [&str; 8] = [
        "overloaded_error",
        "api_error",
        "rate_limit_error",
        "timeout_error",
        "server_error",
        "rate_limit_exceeded",
        "schema_enforcement_failed",
        "UNAVAILABLE",
    ];
    let is_named =
        ["type", "code", "status"].iter().any(|field| TRANSIENT.iter().any(|name| error[field] == *name));
    // OpenRouter, Gemini and llama.cpp give the HTTP status that they would have sent.
    let has_status = error["code"].as_u64().is_some_and(|status| matches!(status, 408 | 429 | 500..600));
    if is_named || has_status { ProviderError::Transient } else { ProviderError::Reported }
}

/// Finds the cause of a 400 or a 422, which providers tell only in a code of their own or in words.
fn cause_of_bad_request(error: &Value) -> Option<ProviderError> {
    const CAUSES: [(&[&str], ProviderError); 3] = [
        (
            &["api_key_invalid", "subscription_token_invalid", "valid api key", "api key not valid"],
            ProviderError::InvalidKey,
        ),
        (
            &["response_format", "json_schema", "json_object", "output_config"],
            ProviderError::StructureRefused,
        ),
        (&["use 'max_completion_tokens'"], ProviderError::TokenFieldRefused),
    ];
    let text = error.to_string().to_lowercase();
    CAUSES.iter().find(|(signs, _)| signs.iter().any(|sign| text.contains(sign))).map(|(_, cause)| *cause)
}

/// Interprets an error response. Returns the error, and how long to wait before a retry, or `None` if a retry
/// cannot help.
pub fn classify(
    status: u16,
    headers: &HeaderMap,
    body: &Value,
    now: SystemTime,
) -> (ProviderError, Option<Duration>) {
    let error = error_in(body).unwrap_or(&Value::Null);
    // Anthropic has no code for an empty account. It answers a plain 400, so its message is all that we have.
    let is_out_of_credit =
        error["message"].as_str().is_some_and(|words| words.contains("credit balance is too low"));
    if is_out_of_credit || [&error["type"], &error["code"]].iter().any(|name| *name == "insufficient_quota") {
        return (ProviderError::OutOfCredit, None);
    }
    if matches!(status, 400 | 422)
        && let Some(cause) = cause_of_bad_request(error)
    {
        return (cause, None);
    }
    let details = || error["details"].as_array().into_iter().flatten();
    let mut quotas = details().filter_map(|detail| detail["violations"].as_array()).flatten();
    let is_daily = quotas.any(|quota| quota["quotaId"].as_str().is_some_and(|id| id.contains("PerDay")));
    // OpenRouter answers 402 with a delay while other calls in flight have reserved the account's credit.
    let is_transient =
        matches!(status, 408 | 409 | 429 | 500..) || (status == 402 && headers.contains_key("retry-after"));
    if is_daily || !is_transient {
        return (ProviderError::of_status(status), None);
    }
    let header = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let until = |date| Some(httpdate::parse_http_date(date).ok()?.duration_since(now).unwrap_or_default());
    let retry_delay = header("retry-after-ms")
        .and_then(|millis| Some(seconds(millis)? / 1000))
        .or_else(|| header("retry-after").and_then(|text| seconds(text).or_else(|| until(text))))
        .or_else(|| details().find_map(|detail| seconds(detail["retryDelay"].as_str()?.strip_suffix('s')?)));
    (ProviderError::of_status(status), Some(retry_delay.unwrap_or(RETRY_DELAY_DEFAULT)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn retry_delay(status: u16, headers: &[(&'static str, &str)], body: Value) -> Option<u128> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let now = httpdate::parse_http_date("Wed, 21 Oct 2015 07:28:00 GMT").unwrap();
        classify(status, &headers.collect(), &body, now).1.map(|retry_delay| retry_delay.as_millis())
    }

    #[test]
    fn the_retry_delay_is_read_wherever_a_provider_puts_it() {
        assert_eq!(
            retry_delay(429, &[("retry-after-ms", "1500"), ("retry-after", "9")], json!({})),
            Some(1500)
        );
        assert_eq!(retry_delay(503, &[("retry-after", "9")], Value::Null), Some(9000));
        assert_eq!(
            retry_delay(429, &[("retry-after", "Wed, 21 Oct 2015 07:28:04 GMT")], json!({})),
            Some(4000)
        );
        assert_eq!(retry_delay(402, &[("retry-after", "2")], json!({})), Some(2000));
        let gemini = json!([{"error": {"details": [{}, {"retryDelay": "34.5s"}]}}]);
        assert_eq!(retry_delay(429, &[], gemini), Some(34_500));
        for nonsense in ["-1", "NaN", "1e99", "soon"] {
            assert_eq!(retry_delay(408, &[("retry-after", nonsense)], json!({})), Some(250));
        }
    }

    #[test]
    fn what_waiting_cannot_fix_is_not_tried_again() {
        for status in [301, 400, 401, 403, 404] {
            assert_eq!(retry_delay(status, &[("retry-after", "1")], json!({})), None);
        }
        assert_eq!(retry_delay(429, &[], json!({"error": {"type": "insufficient_quota"}})), None);
        assert_eq!(retry_delay(402, &[], json!({})), None);
        let daily = json!({"error": {"details": [{"violations": [{"quotaId": "RequestsPerDayPerModel"}]}]}});
        assert_eq!(retry_delay(429, &[], daily), None);
    }
}
