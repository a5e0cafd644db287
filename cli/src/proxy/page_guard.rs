//! Keeps web pages from spending through the proxy.
//!
//! A page can send a request to any port on loopback, but only an ordinary one: never `CONNECT`, and never an absolute
//! URL. So this guards the calls that are addressed to the proxy itself. No page is trusted, not even one on loopback.

use http::HeaderMap;
use http::header::{HOST, ORIGIN, REFERER, USER_AGENT};
use tollmesh_program::http_client::is_loopback;
use url::Url;

pub fn may_be_from_page(headers: &HeaderMap) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    // Under DNS rebinding, `Host` is the page's own name, to which a browser sends no `Sec-Fetch-Site`.
    let is_own_host = |host: &str| Url::parse(&format!("http://{host}")).is_ok_and(|url| is_loopback(&url));
    // An older browser has only its name on the request for an image. Windows PowerShell's begins like one.
    let is_browser =
        |agent: &str| agent.starts_with("Mozilla/") && (agent.contains("Gecko") || agent.contains("Trident"));
    [ORIGIN.as_str(), REFERER.as_str(), "sec-fetch-site"].into_iter().any(|name| text(name).is_some())
        || text(USER_AGENT.as_str()).is_some_and(is_browser)
        || !text(HOST.as_str()).is_none_or(is_own_host)
}
