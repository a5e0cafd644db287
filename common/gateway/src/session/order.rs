//! What a caller asks of a session, in the parameters and headers of `/ws` or `/ws-connect`.

use http::HeaderMap;
use serde_json::{Value, json};
use tollmesh_core::bad_request::quoted;
use tollmesh_core::outbound::Steering;
use tollmesh_core::request::refuse_misspelling;
use tollmesh_core::session::{MEGABYTES_MAX, MINUTES_MAX, Quota, Terms, upstream_headers};

use crate::error::ApiError;
use crate::http::parameter;

const PARAMETERS: [&str; 6] = ["model", "minutes", "megabytes", "target", "greeting", "header"];

pub(super) struct SessionOrder {
    pub terms: Terms,
    pub quota: Quota,
    /// As its caller wrote it, so it may hold a password or an API key.
    pub target: Option<String>,
    /// For the handshake with the target.
    pub headers: HeaderMap,
    /// Whether the gateway sends `session_start` and `session_expired`.
    pub has_greeting: bool,
}

/// The JSON Schemas of the parameters, by name.
pub(super) fn described_parameters() -> Value {
    let quantity = |most, description| json!({"type": "number", "exclusiveMinimum": 0, "maximum": most, "description": description});
    json!({
        "model": {"enum": ["hybrid", "time", "data"], "default": "hybrid", "description": "What is billed"},
        "minutes": quantity(MINUTES_MAX, "The most time. A token has 5 minutes by default"),
        "megabytes": quantity(MEGABYTES_MAX, "The most data. A token has 50 MB by default"),
        "target": {"type": "string", "description": "A WebSocket to relay to. Without it, messages are requests"},
        "greeting": {"type": "boolean", "description": "Whether the gateway sends messages of its own"},
        "header": {"type": "string", "description": "`Name: value`, for the handshake with the target"},
    })
}

impl SessionOrder {
    pub fn for_token(query: &str, headers: &HeaderMap) -> Result<Self, ApiError> {
        Self::read(query, headers, false)
    }

    /// It has no limit that its caller did not name, and a relay is transparent.
    pub fn for_key(query: &str, headers: &HeaderMap) -> Result<Self, ApiError> {
        Self::read(query, headers, true)
    }

    fn read(query: &str, headers: &HeaderMap, is_on_key: bool) -> Result<Self, ApiError> {
        for (name, _) in url::form_urlencoded::parse(query.as_bytes()) {
            refuse_misspelling(&name, &PARAMETERS, "parameter")?;
            let is = |known: &&str| name.trim().eq_ignore_ascii_case(known);
            let is_known =
                PARAMETERS.iter().any(is) || is_on_key && (is(&"key") || Steering::HEADERS.iter().any(is));
            // In `target=wss://host/?a=1&b=2`, ignoring `b` would charge for another target than was meant.
            if query.contains('?') && !is_known {
                let advice = "percent-encode the target if it is part of that";
                return Err(ApiError::Invalid(format!("{} is not a parameter; {advice}", quoted(&name))));
            }
        }
        let given = |name| parameter(Some(query), name);
        let (minutes, megabytes, target) = (given("minutes")?, given("megabytes")?, given("target")?);
        let terms = Terms::parse(given("model")?.as_deref(), minutes.as_deref(), megabytes.as_deref())?;
        let has_greeting = match given("greeting")?.map(|word| word.to_lowercase()).as_deref() {
            None => !is_on_key || target.is_none(),
            Some("true" | "1") => true,
            Some("false" | "0") => false,
            Some(word) => {
                return Err(ApiError::Invalid(format!(
                    "greeting is {}; expected true or false",
                    quoted(word)
                )));
            }
        };
        let quota =
            if is_on_key { terms.named_quota(minutes.is_some(), megabytes.is_some()) } else { terms.quota() };
        let mut order = Self { terms, quota, target, headers: HeaderMap::new(), has_greeting };
        order.add_headers(query, headers)?;
        Ok(order)
    }

    /// Those that this call gives for the upstream replace any of the same names.
    pub fn add_headers(&mut self, query: &str, headers: &HeaderMap) -> Result<(), ApiError> {
        let pairs = url::form_urlencoded::parse(query.as_bytes());
        let parameters = pairs.filter(|(name, _)| name.trim().eq_ignore_ascii_case("header"));
        self.headers.extend(upstream_headers(headers, parameters.map(|(_, value)| value))?);
        if self.target.is_none() && !self.headers.is_empty() {
            return Err(ApiError::Invalid("headers for an upstream need a target".into()));
        }
        Ok(())
    }
}
