//! A URL, split into the origin that we connect to and the path and query that we send as written.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr};

use base64::prelude::{BASE64_STANDARD, Engine};
use http::HeaderValue;
use http::uri::PathAndQuery;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use url::{Host, Url};

use crate::bad_request::{RequestError, invalid, quoted};
use crate::guard::Guard;

pub(crate) const URL_BYTES_MAX: usize = 16 * 1024;
/// Only what cannot stand in a request line is encoded.
const QUERY_ESCAPES: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
const PATH_ESCAPES: &AsciiSet = &QUERY_ESCAPES.add(b'`');

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Schemes {
    Http,
    WebSocket,
}

impl Schemes {
    fn names(self) -> [&'static str; 2] {
        match self {
            Self::Http => ["http", "https"],
            Self::WebSocket => ["ws", "wss"],
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Origin {
    pub tls: bool,
    pub host: Host,
    pub port: u16,
}

impl Origin {
    /// `None` for a name.
    pub fn address(&self) -> Option<IpAddr> {
        match self.host {
            Host::Domain(_) => None,
            Host::Ipv4(address) => Some(address.into()),
            Host::Ipv6(address) => Some(address.into()),
        }
    }

    /// The value of a `Host` header.
    pub fn authority(&self) -> String {
        if self.port == default_port(self.tls) {
            self.host.to_string()
        } else {
            format!("{}:{}", self.host, self.port)
        }
    }
}

fn default_port(tls: bool) -> u16 {
    if tls { 443 } else { 80 }
}

#[derive(Clone, PartialEq, Eq)]
pub struct UpstreamUrl {
    pub schemes: Schemes,
    pub origin: Origin,
    pub path: PathAndQuery,
}

impl UpstreamUrl {
    /// Also returns the URL's user info, as an `authorization` value. `field` names the URL in errors.
    pub fn parse(
        field: &str,
        text: &str,
        schemes: Schemes,
        guard: Guard,
    ) -> Result<(Self, Option<HeaderValue>), RequestError> {
        Self::parse_exempting(field, text, schemes, guard, |_| false)
    }

    /// The same, where the guard does not apply to an origin that `is_exempt`.
    pub fn parse_exempting(
        field: &str,
        text: &str,
        schemes: Schemes,
        guard: Guard,
        is_exempt: impl FnOnce(&Origin) -> bool,
    ) -> Result<(Self, Option<HeaderValue>), RequestError> {
        let text = text.trim();
        if text.len() > URL_BYTES_MAX {
            return Err(invalid(format!("{field} is longer than {URL_BYTES_MAX} bytes")));
        }
        if text.bytes().any(|byte| byte.is_ascii_control()) {
            return Err(invalid(format!("{field} has a control character in it")));
        }
        let (tls, rest) = split_scheme(field, text, schemes)?;
        let rest = rest.split_once('#').map_or(rest, |(before, _)| before);
        let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (origin, user_info) = match plain_origin(tls, authority) {
            Some(origin) => (origin, None),
            None => {
                any_origin(tls, authority).map_err(|why| invalid(format!("{field} is not a URL: {why}")))?
            }
        };
        if origin.address().is_some_and(|address| !guard.allows(address)) && !is_exempt(&origin) {
            return Err(RequestError::Forbidden(format!("{field}: {} is not a public address", origin.host)));
        }
        let path = escape(path).ok_or_else(|| invalid(format!("{field} has a path that cannot be sent")))?;
        Ok((Self { schemes, origin, path }, user_info))
    }

    /// Where a redirect leads; `None` if it may not be followed.
    pub fn follow(&self, location: &str, guard: Guard) -> Option<Self> {
        let next = Url::parse(&self.to_string()).ok()?.join(location).ok()?;
        Self::parse("location", next.as_str(), self.schemes, guard).ok().map(|(target, _)| target)
    }
}

impl fmt::Display for UpstreamUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = self.schemes.names()[usize::from(self.origin.tls)];
        write!(f, "{scheme}://{}{}", self.origin.authority(), self.path)
    }
}

/// Whether the scheme has TLS, and what follows its `//`.
fn split_scheme<'a>(field: &str, text: &'a str, schemes: Schemes) -> Result<(bool, &'a str), RequestError> {
    let [plain, secure] = schemes.names();
    let malformed =
        || invalid(format!("{field} must be an absolute URL, such as {secure}://example.com/path"));
    let (scheme, rest) = text.split_once(':').ok_or_else(malformed)?;
    let tls = scheme.eq_ignore_ascii_case(secure);
    if tls || scheme.eq_ignore_ascii_case(plain) {
        return Ok((tls, rest.strip_prefix("//").ok_or_else(malformed)?));
    }
    // In `example.com:8080/path` the scheme is missing, not forbidden.
    if Url::parse(text).is_err() || rest.starts_with(|first: char| first.is_ascii_digit()) {
        return Err(malformed());
    }
    Err(RequestError::Forbidden(format!("{field} must be {plain} or {secure}, not {}", quoted(scheme))))
}

/// The usual `name:port`, read without the cost of a full URL parser, which gives the same result.
fn plain_origin(tls: bool, authority: &str) -> Option<Origin> {
    let (host, port) = match authority.split_once(':') {
        Some((host, port)) if !port.starts_with('+') => (host, port.parse().ok().filter(|&port| port != 0)?),
        Some(_) => return None,
        None => (authority, default_port(tls)),
    };
    if let Ok(address) = host.parse::<Ipv4Addr>() {
        return Some(Origin { tls, host: Host::Ipv4(address), port });
    }
    let is_plain = host.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'.'))
        && host.rsplit('.').next()?.starts_with(|first: char| first.is_ascii_lowercase())
        && !host.contains("xn--");
    is_plain.then(|| Origin { tls, host: Host::Domain(host.to_owned()), port })
}

fn any_origin(tls: bool, authority: &str) -> Result<(Origin, Option<HeaderValue>), String> {
    // Parsers disagree on which host `a\@b` names.
    if authority.contains('\\') {
        return Err("its host has a backslash".into());
    }
    let scheme = if tls { "https" } else { "http" };
    let url = Url::parse(&format!("{scheme}://{authority}/")).map_err(|error| error.to_string())?;
    let host = url.host().ok_or("it has no host")?.to_owned();
    let port = url.port_or_known_default().filter(|&port| port != 0).ok_or("its port is 0")?;
    let origin = Origin { tls, host, port };
    origin.authority().parse::<http::uri::Authority>().map_err(|_| "its host is not a name")?;
    let user_info = (!url.username().is_empty() || url.password().is_some()).then(|| {
        let pair = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let pair: Vec<u8> = percent_decode_str(&pair).collect();
        HeaderValue::try_from(format!("Basic {}", BASE64_STANDARD.encode(pair)))
            .expect("base64 fits a header")
    });
    Ok((origin, user_info))
}

pub(crate) fn escape(written: &str) -> Option<PathAndQuery> {
    let (path, query) = written.split_at(written.find('?').unwrap_or(written.len()));
    let mut escaped = String::with_capacity(written.len() + usize::from(path.is_empty()));
    if path.is_empty() {
        escaped.push('/');
    }
    escaped.extend(utf8_percent_encode(path, PATH_ESCAPES).chain(utf8_percent_encode(query, QUERY_ESCAPES)));
    escaped.try_into().ok()
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};

    use super::*;

    fn parse(text: &str) -> Result<String, RequestError> {
        UpstreamUrl::parse("url", text, Schemes::Http, Guard::default()).map(|(target, _)| target.to_string())
    }

    #[test]
    fn the_origin_is_normalised_and_the_rest_is_as_written() {
        for (written, read) in [
            (" HTTPS://Example.COM:443#top ", "https://example.com/"),
            ("http://example.com?b='1'&a=%7e", "http://example.com/?b='1'&a=%7e"),
            ("http://example.com:81/A/../b//c", "http://example.com:81/A/../b//c"),
            ("http://u:p@bücher.example/é x", "http://xn--bcher-kva.example/%C3%A9%20x"),
        ] {
            assert_eq!(parse(written).as_deref(), Ok(read));
        }
    }

    #[test]
    fn every_spelling_of_a_private_address_and_every_other_scheme_is_forbidden() {
        let urls = "http://127.1 http://2130706433 http://0x7f.0.0.1 http://0177.0.0.1 http://[::ffff:a00:1] \
                    http://example.com@10.0.0.1 http://１０.0.0.1 http://10.0.0.1. ftp://example.com file:///etc/hosts";
        for url in urls.split_whitespace() {
            assert!(matches!(parse(url), Err(RequestError::Forbidden(_))), "{url}");
        }
    }

    #[test]
    fn what_is_no_url_is_invalid() {
        for url in [
            "",
            "example.com",
            "example.com:80/a",
            "http://",
            "http:a",
            "http://a:0",
            "http://a\\@b",
            "http://a/\r\nb",
        ] {
            assert!(matches!(parse(url), Err(RequestError::Invalid(_))), "{url}");
        }
    }

    #[test]
    fn the_quick_reading_of_an_origin_agrees_with_the_full_one() {
        let pieces = [
            "a", "com", "0x", "0", "1", "127", "256", "080", ".", ".", ".", "-", ":", "+", "xn--", "1.2.3.4",
        ];
        let mut rng = StdRng::seed_from_u64(3);
        let mut quick = 0;
        for _ in 0..30_000 {
            let authority: String =
                (0..rng.random_range(0..8)).map(|_| *pieces.choose(&mut rng).unwrap()).collect();
            if let Some(origin) = plain_origin(true, &authority) {
                assert_eq!(any_origin(true, &authority), Ok((origin, None)), "{authority}");
                quick += 1;
            }
        }
        assert!(quick > 1000);
    }
}
