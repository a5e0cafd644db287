//! Telling whether a request comes from another site's web page.
//!
//! A server that costs nothing to use, and listens on loopback, can be reached by every page that its owner
//! visits. Programs are not affected by this check, since they send none of a browser's headers.

use std::net::IpAddr;

use http::header::{ACCEPT_ENCODING, HOST, ORIGIN, REFERER};
use http::{HeaderMap, HeaderName, Method};
use url::{Host, Origin, Url};

const SEC_FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// Whether a page may have sent this request that is neither on loopback nor at the server's `own_origin`.
/// That origin must be configured or proved: under DNS rebinding, `Host` is the other site's own name.
pub fn is_from_foreign_page(method: &Method, headers: &HeaderMap, own_origin: Option<&Origin>) -> bool {
    let text = |name: HeaderName| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_trusted = |url: &str| {
        Url::parse(url).is_ok_and(|url| is_on_loopback(&url) || own_origin == Some(&url.origin()))
    };
    // `Origin: null`, which any page can have by way of a sandboxed frame, is no URL and so is not trusted.
    if let Some(page) = text(ORIGIN).or_else(|| text(REFERER)) {
        return !is_trusted(page);
    }

    // An image, a link or a same-origin GET has no `Origin`, and its page can leave out `Referer`.
    let host = text(HOST).unwrap_or_default();
    let is_own_host = || ["http", "https"].iter().any(|scheme| is_trusted(&format!("{scheme}://{host}")));
    match text(SEC_FETCH_SITE) {
        Some("same-origin" | "none") => !is_own_host(),
        Some("same-site") => !Url::parse(&format!("http://{host}")).is_ok_and(|url| is_on_loopback(&url)),
        Some(_) => true,
        // Browsers send no `Sec-Fetch-Site` over plain HTTP to a name such as a rebound one. They always send
        // `Accept-Encoding`, which no page can remove, and an `Origin` with every other method.
        None => {
            matches!(*method, Method::GET | Method::HEAD)
                && headers.contains_key(ACCEPT_ENCODING)
                && !is_own_host()
        }
    }
}

fn is_on_loopback(url: &Url) -> bool {
    matches!(url.scheme(), "http" | "https")
        && match url.host() {
            Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => IpAddr::from(address).to_canonical().is_loopback(),
            None => false,
        }
}
