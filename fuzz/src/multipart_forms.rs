//! Two forms, apart by a NUL, each of whose lines is one part. They are sent under one idempotency key.

use std::sync::LazyLock;

use http::{HeaderMap, Method};
use tollmesh_core::digest::Digest;
use tollmesh_core::money::Usd;
use tollmesh_core::request::{ProxyRequest, TargetCall};
use tollmesh_core::targets::{Catalog, Pattern, Pricing, Reuse, Route};

use crate::fixtures::{parts, route, shop};

const BOUNDARIES: [&str; 2] = ["first-7d1c09e4b2", "\"the second 52aa0e3f\""];

static CATALOG: LazyLock<Catalog> = LazyLock::new(|| {
    let listed = |path| route(None, Pattern::parse(path).unwrap(), Pricing::Fixed(Usd::dollars(1)));
    shop(vec![listed("/shared"), Route { reuse: Some(Reuse::None), ..listed("/unshared") }])
});

/// What a retry is compared by.
fn content(path: &str, form: &[u8], boundary: &str) -> Digest {
    let delimiter = format!("--{}", boundary.trim_matches('"'));
    let parts =
        form.split(|byte| *byte == b'\n').flat_map(|part| [delimiter.as_bytes(), b"\r\n", part, b"\r\n"]);
    let body = Vec::from_iter(parts.chain([delimiter.as_bytes(), b"--"])).concat();
    let mut headers = HeaderMap::new();
    headers.insert("idempotency-key", "one".try_into().unwrap());
    headers.insert("content-type", format!("multipart/form-data; boundary={boundary}").try_into().unwrap());
    let call = TargetCall { method: Method::POST, query: None, headers: &headers, body: body.clone().into() };
    let request = ProxyRequest::for_target(CATALOG.by_name("shop", &Method::POST, path).unwrap(), call, 128);
    let request = request.expect("any form is taken");
    assert_eq!(request.job.outbound.body, body, "it is sent as it came");
    request.options.keyed_content().unwrap()
}

pub fn check(input: &[u8]) {
    // No client chooses a boundary that is in its form.
    if BOUNDARIES.iter().any(|boundary| String::from_utf8_lossy(input).contains(boundary.trim_matches('"'))) {
        return;
    }
    let [one, other] = parts(input);
    for path in ["/shared", "/unshared"] {
        let first = content(path, one, BOUNDARIES[0]);
        assert_eq!(content(path, one, BOUNDARIES[1]), first, "a retry is known under a new boundary");
        assert_eq!(content(path, other, BOUNDARIES[1]) == first, one == other, "another form is no retry");
    }
}
