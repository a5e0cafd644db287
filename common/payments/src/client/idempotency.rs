//! Idempotency keys for writes. A gateway cannot tell a repeated write from a late replica's copy of the
//! first one, but the client knows that its call is new, and says so with a random key.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use serde_json::value::RawValue;

/// A gateway never forwards this header, whereas a target may be set up to get `Idempotency-Key`.
pub(super) const WRITE_KEY: HeaderName = HeaderName::from_static("x-idempotency-key");
pub(super) const STANDARD_KEY: HeaderName = HeaderName::from_static("idempotency-key");

pub(super) fn random_key() -> HeaderValue {
    HeaderValue::try_from(hex::encode(rand::random::<[u8; 32]>())).expect("hex is a valid header value")
}

/// The key of a write that has had no final answer yet. A request shares it with its unchanged clones.
#[derive(Clone, Default)]
pub(super) struct WriteKey(Arc<Mutex<Option<HeaderValue>>>);

impl WriteKey {
    pub fn current(&self) -> HeaderValue {
        self.0.lock().get_or_insert_with(random_key).clone()
    }

    /// Makes the next send a new write.
    pub fn retire(&self) {
        self.0.lock().take();
    }
}

pub(super) fn is_write(method: &str) -> bool {
    !["GET", "HEAD", "OPTIONS"].iter().any(|read| method.trim().eq_ignore_ascii_case(read))
}

/// Whether the body of a `POST /proxy` asks for a write, and has no idempotency key among its `headers`.
pub(super) fn is_unkeyed_proxy_write(body: &[u8]) -> bool {
    type Object<'a> = BTreeMap<String, &'a RawValue>;
    // As at the gateway, names are matched in any letter case.
    fn member<'a>(object: &Object<'a>, name: &str) -> Option<&'a str> {
        object.iter().find(|(key, _)| key.trim().eq_ignore_ascii_case(name)).map(|(_, &value)| value.get())
    }
    let body = body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(body);
    let job: Object<'_> = serde_json::from_slice(body).unwrap_or_default();
    let method = member(&job, "method").and_then(|raw| serde_json::from_str::<String>(raw).ok());
    let headers: Object<'_> =
        member(&job, "headers").and_then(|raw| serde_json::from_str(raw).ok()).unwrap_or_default();
    method.is_some_and(|method| is_write(&method))
        && [WRITE_KEY, STANDARD_KEY].iter().all(|name| member(&headers, name.as_str()).is_none())
}
