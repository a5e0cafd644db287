//! The header lines of a request to the forward proxy.

use base64::prelude::{BASE64_STANDARD, Engine};
use http::header::PROXY_AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use tollmesh_core::outbound::headers::is_hop_by_hop;
use tollmesh_gateway::fuzzing::{for_upstream, key_in};

pub fn check(input: &[u8]) {
    let header = |line: &[u8]| {
        let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
        HeaderName::from_bytes(name).ok().zip(HeaderValue::from_bytes(&value[1..]).ok())
    };
    let mut headers: HeaderMap = input.split(|byte| *byte == b'\n').filter_map(header).collect();
    if let Some(key) = key_in(&headers) {
        assert!(key.starts_with("tm_") && !key.contains(':') && key.trim() == key);
    }

    let key = "tm_0123456789abcdef";
    let basic = BASE64_STANDARD.encode([input, b":", key.as_bytes()].concat());
    headers.insert(PROXY_AUTHORIZATION, format!("Basic {basic}").try_into().unwrap());
    assert_eq!(key_in(&headers).as_deref(), Some(key), "any user name will do");

    for (name, value) in &for_upstream(&headers, key, true) {
        assert!(!is_hop_by_hop(name.as_str()) && !name.as_str().starts_with("x-forwarded-"));
        assert!(
            !String::from_utf8_lossy(value.as_bytes()).to_lowercase().contains(key),
            "the key stops here"
        );
        assert!(name == "cookie" || headers.get_all(name).iter().any(|given| given == value));
    }
}
