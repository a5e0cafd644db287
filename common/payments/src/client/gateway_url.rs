//! Reads a gateway's address as a person writes it.

use tollmesh_program::http_client::is_loopback;
use url::Url;

/// A gateway's base URL. Without a scheme it is `https`, since keys and payments travel to it, unless the
/// host is on loopback. `None` unless the result is an `http` or `https` URL.
pub fn gateway_url(text: &str) -> Option<Url> {
    let text = text.trim();
    let has_scheme = text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains(['/', '?', '#']));
    if has_scheme {
        return text.parse::<Url>().ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    }
    // Parsed once for each scheme, because parsing drops a port that is the scheme's default.
    let with = |scheme| format!("{scheme}://{text}").parse::<Url>().ok();
    with("http").filter(is_loopback).or_else(|| with("https"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gateway_without_a_scheme_is_https_unless_it_is_on_loopback() {
        for (text, expected) in [
            ("gateway.example", Some("https://gateway.example/")),
            (" gateway.example:80/mesh\n", Some("https://gateway.example:80/mesh")),
            ("10.0.0.1:8402", Some("https://10.0.0.1:8402/")),
            ("localhost.example", Some("https://localhost.example/")),
            ("127.0.0.1@gateway.example", Some("https://127.0.0.1@gateway.example/")),
            ("gateway.example/?next=http://a", Some("https://gateway.example/?next=http://a")),
            ("LocalHost:8402", Some("http://localhost:8402/")),
            ("127.0.0.2:443", Some("http://127.0.0.2:443/")),
            ("[::1]:8402", Some("http://[::1]:8402/")),
            ("http://gateway.example", Some("http://gateway.example/")),
            ("ftp://gateway.example", None),
            ("", None),
        ] {
            assert_eq!(gateway_url(text).as_ref().map(Url::as_str), expected, "{text}");
        }
    }
}
