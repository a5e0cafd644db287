//! The value of a header in a target's reply, which is read under each name that can hold a URL.

use http::HeaderValue;
use tollmesh_core::outbound::Origin;
use tollmesh_core::targets::LinkRewriter;
use url::{Host, Url};

pub fn check(input: &[u8]) {
    let Ok(value) = HeaderValue::from_bytes(input.trim_ascii()) else { return };
    let (value, upstream) =
        (value.as_bytes(), &Origin { tls: false, host: Host::Domain("inside".into()), port: 80 });
    let host_from =
        |page: &str, link: &str| Some(Url::parse(page).ok()?.join(link).ok()?.host()?.to_string());
    for prefix in ["/t/api", ""] {
        let links = LinkRewriter { upstream, base: "/v1", public_origin: "https://shop.example", prefix };
        for name in ["location", "link", "refresh", "set-cookie", "operation-location"] {
            let Some(rewritten) = links.header(name, value) else { continue };
            assert!(
                LinkRewriter::may_change(name, value)
                    && HeaderValue::from_bytes(rewritten.as_bytes()).is_ok()
            );
            if name == "set-cookie" {
                let mut attributes = rewritten.split(';').skip(1).filter_map(|part| part.split_once('='));
                assert!(attributes.all(|(name, value)| match &*name.trim().to_ascii_lowercase() {
                    "domain" => false,
                    "path" => value.starts_with(prefix),
                    _ => true,
                }));
            }
        }

        // Judged as a browser would follow it.
        let Ok(given) = str::from_utf8(value) else { continue };
        if let Some(rewritten) = links.header("location", value) {
            let reached = host_from("https://shop.example/t/api/page", &rewritten);
            assert_eq!(reached.as_deref(), Some("shop.example"), "it leads back through the gateway");
        } else {
            assert!(!given.to_ascii_lowercase().starts_with("http://inside/"), "the private address shows");
        }
    }
}
