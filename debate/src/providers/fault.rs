//! How a provider can fail, and which of its refusals are worth another try.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use serde_json::Value;

const PAUSE_USUAL: Duration = Duration::from_millis(250);

/// Callers see these sentences and never a provider's own, which can quote the operator's key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Fault {
    #[error("the provider cannot be reached")]
    Unreachable,
    #[error("the provider did not accept the API key")]
    BadKey,
    #[error("the account with the provider has no credit left")]
    Unfunded,
    #[error("the provider's rate limit was exceeded")]
    RateLimited,
    #[error("the provider answered with status {0}")]
    Status(u16),
    #[error("the provider reported an error")]
    Reported,
    #[error("the provider's answer cannot be understood")]
    Rubbish,
    #[error("the model, or its provider's filter, declined to answer")]
    Declined,
    #[error("the model wrote nothing")]
    Empty,
    #[error("the provider's answer broke off")]
    Cut,
    #[error("the provider's answer ran past its limit")]
    Endless,
    #[error("the model took too long")]
    Slow,
}

impl Fault {
    pub fn of_status(status: u16) -> Self {
        match status {
            401 | 403 => Self::BadKey,
            402 => Self::Unfunded,
            429 => Self::RateLimited,
            _ => Self::Status(status),
        }
    }
}

/// The `error` of a body or of a chunk. Gemini wraps its own in an array.
pub fn error_in(body: &Value) -> Option<&Value> {
    body.get(0).unwrap_or(body).get("error").filter(|error| !error.is_null())
}

/// What a refusal means, and after what pause the same request may succeed.
pub fn weigh(status: u16, headers: &HeaderMap, body: &Value, now: SystemTime) -> (Fault, Option<Duration>) {
    let error = error_in(body).unwrap_or(&Value::Null);
    // Anthropic says so only in words, under a 400.
    let says_unfunded =
        error["message"].as_str().is_some_and(|words| words.contains("credit balance is too low"));
    if says_unfunded || [&error["type"], &error["code"]].iter().any(|name| *name == "insufficient_quota") {
        return (Fault::Unfunded, None);
    }
    let details = || error["details"].as_array().into_iter().flatten();
    let mut quotas = details().filter_map(|detail| detail["violations"].as_array()).flatten();
    let is_daily = quotas.any(|quota| quota["quotaId"].as_str().is_some_and(|id| id.contains("PerDay")));
    if is_daily || !matches!(status, 408 | 409 | 429 | 500..) {
        return (Fault::of_status(status), None);
    }
    let header = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let until = |date| Some(httpdate::parse_http_date(date).ok()?.duration_since(now).unwrap_or_default());
    let pause = header("retry-after-ms")
        .and_then(|millis| Some(seconds(millis)? / 1000))
        .or_else(|| header("retry-after").and_then(|text| seconds(text).or_else(|| until(text))))
        .or_else(|| details().find_map(|detail| seconds(detail["retryDelay"].as_str()?.strip_suffix('s')?)));
    (Fault::of_status(status), Some(pause.unwrap_or(PAUSE_USUAL)))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn pause(status: u16, headers: &[(&'static str, &str)], body: Value) -> Option<u128> {
        let headers = headers.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let now = httpdate::parse_http_date("Wed, 21 Oct 2015 07:28:00 GMT").unwrap();
        weigh(status, &headers.collect(), &body, now).1.map(|pause| pause.as_millis())
    }

    #[test]
    fn the_pause_is_read_wherever_a_provider_puts_it() {
        assert_eq!(pause(429, &[("retry-after-ms", "1500"), ("retry-after", "9")], json!({})), Some(1500));
        assert_eq!(pause(503, &[("retry-after", "9")], Value::Null), Some(9000));
        assert_eq!(pause(429, &[("retry-after", "Wed, 21 Oct 2015 07:28:04 GMT")], json!({})), Some(4000));
        let gemini = json!([{"error": {"details": [{}, {"retryDelay": "34.5s"}]}}]);
        assert_eq!(pause(429, &[], gemini), Some(34_500));
        for nonsense in ["-1", "NaN", "1e99", "soon"] {
            assert_eq!(pause(408, &[("retry-after", nonsense)], json!({})), Some(250));
        }
    }

    #[test]
    fn what_waiting_cannot_fix_is_not_tried_again() {
        for status in [301, 400, 401, 402, 404] {
            assert_eq!(pause(status, &[("retry-after", "1")], json!({})), None);
        }
        assert_eq!(pause(429, &[], json!({"error": {"type": "insufficient_quota"}})), None);
        let daily = json!({"error": {"details": [{"violations": [{"quotaId": "RequestsPerDayPerModel"}]}]}});
        assert_eq!(pause(429, &[], daily), None);
    }
}
