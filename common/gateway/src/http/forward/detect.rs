//! Telling a request for a proxy from a request for the gateway itself.

use http::header::PROXY_AUTHORIZATION;
use http::uri::Scheme;
use http::{Method, Request, Uri, Version};

/// How a caller's connection reaches the gateway.
#[derive(Clone, Copy, Default)]
pub(in crate::http) struct Channel {
    pub is_tls: bool,
    pub is_loopback: bool,
    pub is_trusted_proxy: bool,
}

impl Channel {
    /// Whether nobody on the way could read a key.
    pub fn hides_keys(self) -> bool {
        self.is_tls || self.is_loopback || self.is_trusted_proxy
    }
}

fn origin_of(uri: &Uri) -> Option<(bool, String, u16)> {
    let is_tls = uri.scheme() == Some(&Scheme::HTTPS);
    Some((is_tls, uri.host()?.to_ascii_lowercase(), uri.port_u16().unwrap_or(if is_tls { 443 } else { 80 })))
}

/// `own_url` is the gateway's own. A server must take a request for itself in absolute form too, so one that does not
/// forward takes only `CONNECT` and `Proxy-Authorization` as signs.
pub(in crate::http) fn is_for_a_proxy<B>(
    request: &Request<B>,
    channel: Channel,
    forwards: bool,
    own_url: &str,
) -> bool {
    let uri = request.uri();
    if uri.scheme().is_none() {
        return request.method() == Method::CONNECT;
    }
    // Every HTTP/2 request has a whole URL. Only a proxy is asked for an http one over TLS.
    let names_another_server = request.version() != Version::HTTP_2
        || channel.is_tls && !channel.is_trusted_proxy && uri.scheme() == Some(&Scheme::HTTP);
    (request.headers().contains_key(PROXY_AUTHORIZATION) || forwards && names_another_server)
        && own_url.parse().ok().and_then(|own| origin_of(&own)) != origin_of(uri)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_is_never_asked_for_in_the_clear_from_afar() {
        let afar = Channel::default();
        assert!(!afar.hides_keys());
        let safe = [
            Channel { is_tls: true, ..afar },
            Channel { is_loopback: true, ..afar },
            Channel { is_trusted_proxy: true, ..afar },
        ];
        assert!(safe.into_iter().all(Channel::hides_keys));
    }

    #[test]
    fn a_request_for_the_gateway_itself_is_never_forwarded() {
        use Version as V;
        // Whether it is for a proxy when forwarding is off, and when it is on.
        for (method, uri, version, has_key, expected) in [
            ("GET", "/health", V::HTTP_11, true, [false, false]),
            ("CONNECT", "a.example:443", V::HTTP_11, false, [true, true]),
            ("GET", "http://a.example/", V::HTTP_11, false, [false, true]),
            ("GET", "http://a.example/", V::HTTP_10, true, [true, true]),
            ("GET", "https://OWN.example:443/health", V::HTTP_11, true, [false, false]),
            ("GET", "https://alias.example/health", V::HTTP_2, false, [false, false]),
            ("GET", "http://a.example/", V::HTTP_2, false, [false, true]),
        ] {
            let request = Request::builder().method(method).uri(uri).version(version);
            let request = if has_key { request.header(PROXY_AUTHORIZATION, "x") } else { request };
            let (request, channel) =
                (request.body(()).unwrap(), Channel { is_tls: true, ..Channel::default() });
            let found = [false, true]
                .map(|forwards| is_for_a_proxy(&request, channel, forwards, "https://own.example"));
            assert_eq!(found, expected, "{method} {uri} {version:?}");
        }
    }
}
