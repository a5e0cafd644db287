//! The caller's key, and the headers that stop at the proxy. All others pass unchanged.

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use http::header::{CONNECTION, CONTENT_LENGTH, COOKIE, PROXY_AUTHORIZATION, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};
use tollmesh_core::outbound::headers::{GATEWAY_ERROR, is_hop_by_hop};

/// The password of Basic authentication, under any user name. A key as the user name, or as a Bearer token, does too.
pub fn key_in(headers: &HeaderMap) -> Option<String> {
    let (scheme, rest) = headers.get(PROXY_AUTHORIZATION)?.to_str().ok()?.trim().split_once(' ')?;
    let credentials = match &*scheme.to_ascii_lowercase() {
        "bearer" => rest.as_bytes().to_vec(),
        "basic" => STANDARD_NO_PAD.decode(rest.trim().trim_end_matches('=')).ok()?,
        _ => return None,
    };
    let credentials = String::from_utf8_lossy(&credentials);
    let mut words = credentials.rsplit(':').map(|word| word.trim_start_matches('\u{feff}').trim());
    words.find(|word| word.starts_with("tm_")).map(str::to_owned)
}

/// Without the hop-by-hop headers, and those that `is_ours`.
fn end_to_end(headers: &HeaderMap, is_ours: impl Fn(&HeaderName, &HeaderValue) -> bool) -> HeaderMap {
    let lists = headers.get_all(CONNECTION).iter().filter_map(|list| list.to_str().ok());
    let listed: Vec<&str> = lists.flat_map(|list| list.split(',')).map(str::trim).collect();
    let is_chunked = headers.contains_key(TRANSFER_ENCODING);
    let stops = |name: &HeaderName, value| {
        is_hop_by_hop(name.as_str())
            || listed.iter().any(|listed| listed.eq_ignore_ascii_case(name.as_str()))
            || is_chunked && name == CONTENT_LENGTH
            || is_ours(name, value)
    };
    let passing = headers.iter().filter(|(name, value)| !stops(name, value));
    passing.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// What the upstream is sent, but for the headers that name its host and frame the body.
///
/// A header that repeats the proxy's `key` is dropped, and so is what a trusted proxy has added about the caller.
pub fn for_upstream(headers: &HeaderMap, key: &str, is_from_trusted_proxy: bool) -> HeaderMap {
    let mut passing = end_to_end(headers, |name, value| {
        let name = name.as_str();
        let is_about_caller = name.starts_with("x-forwarded-") || matches!(name, "forwarded" | "x-real-ip");
        matches!(name, "host" | "content-length" | "expect")
            || is_from_trusted_proxy && is_about_caller
            || value.as_bytes().windows(key.len()).any(|part| part.eq_ignore_ascii_case(key.as_bytes()))
    });
    // HTTP/2 sends each cookie apart, and HTTP/1.1 allows only one line.
    let cookies: Vec<&[u8]> = passing.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        passing.insert(COOKIE, joined);
    }
    passing
}

pub(super) fn for_caller(headers: &HeaderMap) -> HeaderMap {
    end_to_end(headers, |name, _| name == GATEWAY_ERROR)
}

#[cfg(test)]
mod tests {
    use base64::prelude::BASE64_STANDARD;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn key_of(value: &str) -> Option<String> {
        key_in(&HeaderMap::from_iter([(PROXY_AUTHORIZATION, value.parse().unwrap())]))
    }

    #[test]
    fn a_key_is_found_however_a_client_sends_it() {
        for credentials in [":tm_ab", "any:tm_ab", "tm_ab:", "tm_other:tm_ab", "é:\u{feff}tm_ab\r\n"] {
            let encoded = BASE64_STANDARD.encode(credentials);
            for value in [format!("Basic {encoded}"), format!("basic  {} ", encoded.trim_end_matches('='))] {
                assert_eq!(key_of(&value).as_deref(), Some("tm_ab"), "{credentials:?}");
            }
        }
        assert_eq!(key_of("Bearer tm_ab").as_deref(), Some("tm_ab"));
        for value in ["", "tm_ab", "Basic !", "Basic dXNlcjpwYXNz", "Digest tm_ab"] {
            assert_eq!(key_of(value), None, "{value}");
        }
    }

    #[test]
    fn no_mix_of_headers_takes_the_key_to_an_upstream() {
        let names =
            ["authorization", "x-tollmesh-key", "cookie", "connection", "proxy-authorization", "accept"];
        let (values, mut random) =
            (["tm_ab", "Bearer TM_AB", "a=1", "cookie", "k=tm_ab"], StdRng::seed_from_u64(1));
        for _ in 0..2000 {
            let mut headers =
                HeaderMap::from_iter([(HeaderName::from_static("x-own"), "1".parse().unwrap())]);
            for _ in 0..5 {
                let value = HeaderValue::from_static(values[random.random_range(0..values.len())]);
                headers.append(names[random.random_range(0..names.len())], value);
            }
            let sent = for_upstream(&headers, "tm_ab", false);
            assert!(!format!("{sent:?}").to_lowercase().contains("tm_ab"), "{headers:?}");
            assert!(sent.contains_key("x-own") && sent.get_all(COOKIE).iter().count() <= 1);
            assert!(!sent.contains_key(PROXY_AUTHORIZATION) && !sent.contains_key(CONNECTION));
        }
    }
}
