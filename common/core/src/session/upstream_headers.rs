//! The headers that a caller adds to the handshake with a relay's upstream.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::bad_request::{RequestError, invalid};
use crate::outbound::headers::{holds_balance_key, is_hop_by_hop};

const PREFIX: &str = "x-upstream-";
const COUNT_MAX: usize = 32;
/// Of all their names and values. A token keeps them in the journal.
const BYTES_MAX: usize = 16 * 1024;

/// Whether it is part of the handshake itself, which only the gateway writes.
pub fn is_handshake_header(name: &str) -> bool {
    // CGI and its heirs read an underscore as a dash.
    let name = &name.replace('_', "-")[..];
    is_hop_by_hop(name)
        || name.starts_with("sec-websocket-")
        || matches!(name, "host" | "content-length" | "expect")
}

/// From each `x-upstream-NAME` header, and each parameter of the form `Name: value`. No error repeats a value.
pub fn upstream_headers(
    given: &HeaderMap,
    parameters: impl IntoIterator<Item: AsRef<str>>,
) -> Result<HeaderMap, RequestError> {
    let (mut headers, mut bytes) = (HeaderMap::new(), 0);
    let mut add = |name: &str, value: &[u8]| {
        let (name, value) = read(name, value)?;
        bytes += name.as_str().len() + value.len();
        if headers.len() >= COUNT_MAX || bytes > BYTES_MAX {
            return Err(invalid(format!(
                "an upstream gets at most {COUNT_MAX} headers, of {BYTES_MAX} bytes in all"
            )));
        }
        headers.append(name, value);
        Ok(())
    };
    for (name, value) in given {
        name.as_str().strip_prefix(PREFIX).map_or(Ok(()), |name| add(name, value.as_bytes()))?;
    }
    for parameter in parameters {
        let (name, value) = parameter
            .as_ref()
            .split_once(':')
            .ok_or_else(|| invalid("a header parameter has no colon; expected header=Name: value"))?;
        add(name.trim(), value.as_bytes())?;
    }
    Ok(headers)
}

fn read(name: &str, value: &[u8]) -> Result<(HeaderName, HeaderValue), RequestError> {
    let name = HeaderName::try_from(name).map_err(|_| {
        invalid("a header for the upstream has no valid name; expected one such as X-API-Key")
    })?;
    if is_handshake_header(name.as_str()) {
        return Err(invalid(format!(
            "{name} is part of the handshake itself, and cannot be set for the upstream"
        )));
    }
    if holds_balance_key(value) {
        return Err(invalid(format!("the upstream's {name} holds a balance key, which is never sent on")));
    }
    let mut value = HeaderValue::from_bytes(value.trim_ascii())
        .map_err(|_| invalid(format!("the upstream's {name} has a control character in it")))?;
    value.set_sensitive(true);
    Ok((name, value))
}

#[cfg(test)]
mod tests {
    use rand::prelude::IndexedRandom;
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn headers_and_parameters_are_read_as_people_write_them() {
        let given = [("x-upstream-origin", "https://a.example"), ("origin", "ours")];
        let given =
            HeaderMap::from_iter(given.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
        let headers = upstream_headers(&given, [" X-API-Key :  a:b\r\n", "Empty:"]).unwrap();
        let read: Vec<_> =
            headers.iter().map(|(name, value)| (name.as_str(), value.to_str().unwrap())).collect();
        assert_eq!(read, [("origin", "https://a.example"), ("x-api-key", "a:b"), ("empty", "")]);
    }

    #[test]
    fn what_is_malformed_or_would_change_the_handshake_is_refused_without_its_value() {
        let (key, long) = (
            format!("Authorization: Bearer tm_{}", "5ecre7".repeat(8)),
            format!("a: {}", "5ecre7".repeat(3000)),
        );
        for parameter in [
            "5ecre7",
            ": 5ecre7",
            "Bearer 5ecre7: x",
            "a: 5ecre7\r\nHost: b",
            "Host: 5ecre7",
            "UPGRADE: 5ecre7",
            "Sec_WebSocket_Key: 5ecre7",
            "Transfer-Encoding: 5ecre7",
            &key,
            &long,
        ] {
            let error = upstream_headers(&HeaderMap::new(), [parameter]).unwrap_err().to_string();
            assert!(!error.contains("5ecre7"), "{error}");
        }
        assert!(upstream_headers(&HeaderMap::new(), ["a: b"; COUNT_MAX + 1]).is_err());
    }

    #[test]
    fn no_parameter_adds_a_line_or_a_header_of_the_handshake() {
        let pieces = ["a", ":", " ", "\r", "\n", "\0", "é", "host", "Connection", "sec-websocket-key", "_"];
        let (rng, mut taken) = (&mut StdRng::seed_from_u64(0), 0);
        for _ in 0..20_000 {
            let text: String = (0..rng.random_range(0..7)).map(|_| *pieces.choose(rng).unwrap()).collect();
            for (name, value) in &upstream_headers(&HeaderMap::new(), [&text]).unwrap_or_default() {
                assert!(!["host", "connection", "sec-websocket-key"].contains(&name.as_str()), "{text:?}");
                assert!(!value.as_bytes().iter().any(u8::is_ascii_control), "{text:?}");
                taken += 1;
            }
        }
        assert!(taken > 100);
    }
}
