//! The URL at which callers reach this gateway, as challenges and documents name it.

use std::borrow::Cow;
use std::net::SocketAddr;

use http::HeaderMap;
use http::header::HOST;
use http::uri::Authority;

use crate::config::Config;

const HOST_BYTES_MAX: usize = 260;

#[derive(Clone)]
pub struct PublicUrl {
    /// `public_url` without its last slash, or else the listening address.
    base: String,
    scheme: &'static str,
    /// Set if there is no `public_url`, and the gateway listens on every address or is called by a certificate's
    /// name. Only then does it take the name from a caller's `Host` header.
    follows_host: bool,
}

impl PublicUrl {
    pub(crate) fn new(config: &Config, address: SocketAddr) -> Self {
        let scheme = config.scheme();
        let configured = config.public_url.as_ref().map(|url| url.as_str().trim_end_matches('/').to_owned());
        Self {
            follows_host: configured.is_none() && (address.ip().is_unspecified() || config.tls.is_some()),
            base: configured.unwrap_or_else(|| format!("{scheme}://{address}")),
            scheme,
        }
    }

    pub fn as_str(&self) -> &str {
        &self.base
    }

    pub fn for_request(&self, headers: &HeaderMap) -> Cow<'_, str> {
        if self.follows_host
            && let Some(host) = headers.get(HOST).filter(|host| host.len() <= HOST_BYTES_MAX)
            && let Ok(host) = Authority::try_from(host.as_bytes())
        {
            return format!("{}://{host}", self.scheme).into();
        }
        self.as_str().into()
    }
}
