//! The secret that spends a prepaid balance.

use std::fmt;
use std::str::FromStr;

use http::header::AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::request::Request;
use crate::wire;

pub(super) const KEY_HEADER: HeaderName = HeaderName::from_static("x-tollmesh-key");

/// Whoever holds one can spend its balance, so only `Display` shows it.
#[derive(Clone, PartialEq, Eq)]
pub struct BalanceKey(String);

impl BalanceKey {
    /// The header that carries it. A request's own `Authorization` is its upstream's, and is left alone.
    pub(super) fn credential_for(&self, request: &Request) -> (HeaderName, HeaderValue) {
        (if request.headers.contains_key(AUTHORIZATION) { KEY_HEADER } else { AUTHORIZATION }, self.header())
    }

    pub(super) fn proxy_authorization(&self) -> HeaderValue {
        let basic = format!("Basic {}", wire::to_base64(format!("tollmesh:{}", self.0)));
        let mut basic = HeaderValue::try_from(basic).expect("base64 is a valid header value");
        basic.set_sensitive(true);
        basic
    }

    pub(super) fn header(&self) -> HeaderValue {
        let mut bearer =
            HeaderValue::try_from(format!("Bearer {}", self.0)).expect("checked when it was read");
        bearer.set_sensitive(true);
        bearer
    }
}

impl FromStr for BalanceKey {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let is_secret =
            |rest: &str| !rest.is_empty() && rest.bytes().all(|byte| byte.is_ascii_alphanumeric());
        match text.strip_prefix("tm_").is_some_and(is_secret) {
            true => Ok(Self(text.to_owned())),
            false => Err("a balance key is tm_ and then letters and digits"),
        }
    }
}

impl fmt::Display for BalanceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl fmt::Debug for BalanceKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BalanceKey").finish_non_exhaustive()
    }
}
