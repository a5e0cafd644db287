//! The URL at which callers reach this gateway, as challenges and documents name it.

use std::borrow::Cow;
use std::net::SocketAddr;

use http::header::HOST;
use http::uri::Authority;
use http::{HeaderMap, HeaderName};

use crate::config::Config;

pub(crate) const FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
pub(crate) const FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const HOST_BYTES_MAX: usize = 260;

#[derive(Clone)]
pub struct PublicUrl {
    /// `public_url` without its last slash, or else the listening address.
    base: String,
    is_configured: bool,
    /// Set if there is no `public_url`, and the gateway listens on every address or is called by a certificate's
    /// name. Only then does it take the name from a caller's `Host` header.
    follows_host: bool,
    /// There are `trusted_proxies`, so the middleware has removed the forwarding headers of all other callers.
    follows_proxies: bool,
}

/// The last of a header's values, which is the one that the nearest proxy wrote.
fn last_value<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a str> {
    headers.get_all(name).iter().next_back()?.to_str().ok()?.rsplit(',').next().map(str::trim)
}

fn authority(text: &str) -> Option<Authority> {
    Some(text).filter(|text| text.len() <= HOST_BYTES_MAX && !text.contains('@'))?.parse().ok()
}

impl PublicUrl {
    pub(crate) fn new(config: &Config, address: SocketAddr) -> Self {
        let configured = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
        Self {
            is_configured: configured.is_some(),
            follows_host: configured.is_none() && (address.ip().is_unspecified() || config.tls.is_some()),
            follows_proxies: !config.trusted_proxies.is_empty(),
            base: configured.unwrap_or_else(|| format!("{}://{address}", config.scheme())),
        }
    }

    pub fn as_str(&self) -> &str {
        &self.base
    }

    pub fn for_request(&self, headers: &HeaderMap) -> Cow<'_, str> {
        let follows = self.follows_host || (!self.is_configured && self.forwarded_host(headers).is_some());
        let called = follows.then(|| self.called_origin(headers)).flatten();
        called.map_or(self.as_str().into(), Cow::from)
    }

    /// Whether the host in [`Self::for_request`] is only what the caller says it is.
    pub(crate) fn is_callers_word(&self, headers: &HeaderMap) -> bool {
        self.follows_host && self.forwarded_host(headers).is_none()
    }

    /// The host that the caller asked for, perhaps through a trusted proxy.
    pub(crate) fn called_host(&self, headers: &HeaderMap) -> Option<Authority> {
        self.forwarded_host(headers).or_else(|| authority(headers.get(HOST)?.to_str().ok()?))
    }

    /// The same, with its scheme.
    pub(crate) fn called_origin(&self, headers: &HeaderMap) -> Option<String> {
        let forwarded = last_value(headers, &FORWARDED_PROTO).filter(|_| self.follows_proxies);
        let scheme = forwarded.filter(|scheme| matches!(*scheme, "http" | "https"));
        Some(format!("{}://{}", scheme.or(self.base.split(':').next())?, self.called_host(headers)?))
    }

    fn forwarded_host(&self, headers: &HeaderMap) -> Option<Authority> {
        authority(self.follows_proxies.then(|| last_value(headers, &FORWARDED_HOST))??)
    }
}
