//! Seeded requests, sent directly and through the gateway. Both ends must see the same, but for the differences
//! that docs/targets.md lists.

use http::{HeaderMap, Method};
use http_body_util::BodyExt;
use rand::prelude::IndexedRandom;
use rand::rngs::StdRng;
use rand::{Rng, RngCore, SeedableRng};
use tollmesh_tests::*;

use super::{api, buy_key};

const METHODS: [&str; 8] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "PROPFIND"];
const SEGMENTS: [&str; 12] =
    ["a", "B", "", "a%2Fb", "O'Hare", "x:y", "%7e", "a;v=1", "%C3%A9", "a+b", "1.json", "50%25"];
const QUERIES: [&str; 7] = ["", "?", "?b=2&a=1", "?a=1&a=1", "?q=a+b%20c", "?x[]=1;y", "?_method=PUT"];
const STATUSES: [u16; 12] = [200, 200, 200, 201, 204, 206, 302, 304, 400, 404, 429, 503];
const SIZES: [usize; 6] = [0, 1, 900, 70_000, 300_000, 1_200_000];
const REQUEST_HEADERS: [(&str, &str); 10] = [
    ("accept-encoding", "gzip, br"),
    ("authorization", "Basic eDp5"),
    ("content-encoding", "gzip"),
    ("content-type", "application/json"),
    ("cookie", "a=1; b=2"),
    ("if-none-match", "\"v1\""),
    ("if-range", "\"v1\""),
    ("range", "bytes=5-"),
    ("user-agent", "sdk/1.0"),
    ("x-own", "a,  b"),
];
const REPLY_HEADERS: [(&str, &str); 11] = [
    ("content-disposition", "attachment; filename=\"a b.bin\""),
    ("content-encoding", "gzip"),
    ("content-range", "bytes 5-9/10"),
    ("content-type", "application/json"),
    ("etag", "W/\"v1\""),
    ("location", "https://elsewhere.example/a"),
    ("retry-after", "7"),
    ("set-cookie", "a=1; HttpOnly"),
    ("set-cookie", "b=2"),
    ("vary", "accept-encoding"),
    ("www-authenticate", "Basic realm=\"x\""),
];
const DIFFER_FOR_THE_UPSTREAM: [&str; 2] = ["x-tollmesh-", "x-forwarded-"];
const DIFFER_FOR_THE_CLIENT: [&str; 3] = ["access-control-", "content-security-policy", "transfer-encoding"];

fn bytes(rng: &mut StdRng) -> Vec<u8> {
    let mut block = [0; 251];
    rng.fill_bytes(&mut block);
    let size = *SIZES.choose(rng).unwrap();
    block.repeat(size / block.len() + 1)[..size].to_vec()
}

/// Repeats keep their order. Only the presence of `date` is compared, since time passes.
fn comparable(headers: &HeaderMap, differing: &[&str]) -> Vec<(String, String)> {
    let kept =
        headers.iter().filter(|(name, _)| !differing.iter().any(|start| name.as_str().starts_with(start)));
    let text = |(name, value): (&http::HeaderName, &http::HeaderValue)| {
        (name.to_string(), if name == "date" { "" } else { value.to_str().unwrap() }.to_owned())
    };
    let mut kept: Vec<_> = kept.map(text).collect();
    kept.sort_by(|(one, _), (other, _)| one.cmp(other));
    kept
}

#[tokio::test]
async fn the_client_and_the_upstream_see_the_same_with_the_gateway_as_without() {
    let world = api(|config| config).await;
    let (direct, key) = (Client::new(&world.upstream.url("")), buy_key(&world.gateway).await);
    for seed in 0..size("TOLLMESH_TEST_FIDELITY_SEEDS", 200) as u64 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let path: String =
            (0..rng.random_range(1..4)).flat_map(|_| ["/", SEGMENTS.choose(rng).unwrap()]).collect();
        let (status, reply_body, is_chunked) =
            (*STATUSES.choose(rng).unwrap(), bytes(rng), rng.random_bool(0.4));
        let mut reply_headers: Vec<_> = REPLY_HEADERS.into_iter().filter(|_| rng.random_bool(0.3)).collect();
        reply_headers.push(("cache-control", "private, max-age=60"));
        world.upstream.route(&format!("/v1{path}"), move |_| {
            let body = if matches!(status, 204 | 304) { Vec::new() } else { reply_body.clone() };
            let whole = response(status, &reply_headers, body);
            // Mapping a body's frames hides its length.
            if is_chunked { whole.map(|body| body.map_frame(|frame| frame).boxed_unsync()) } else { whole }
        });

        let method: Method = METHODS.choose(rng).unwrap().parse().unwrap();
        let target = format!("{path}{}", QUERIES.choose(rng).unwrap());
        let headers: Vec<_> = REQUEST_HEADERS.into_iter().filter(|_| rng.random_bool(0.3)).collect();
        let mut body = if method.is_safe() { Vec::new() } else { bytes(rng) };
        // The gateway states a length of 0 for these, as RFC 9110 asks, and this client would not.
        if matches!(method, Method::POST | Method::PUT | Method::PATCH) {
            body.push(0);
        }
        let mut seen = Vec::new();
        for call in [
            direct.call(method.clone(), &format!("/v1{target}")),
            world.gateway.call(method.clone(), &format!("/t/api{target}")).header("x-api-key", &key),
        ] {
            let calls = world.upstream.calls();
            let reply = headers
                .iter()
                .fold(call, |call, (name, value)| call.header(name, value))
                .body(body.clone())
                .await;
            assert_eq!(world.upstream.calls(), calls + 1, "seed {seed}: {reply:?}");
            seen.push((world.upstream.last(), reply));
        }
        let [(asked, answered), (relayed, passed)] = &seen[..] else { unreachable!() };
        let request = |seen: &Seen| {
            (seen.method.clone(), seen.target.clone(), comparable(&seen.headers, &DIFFER_FOR_THE_UPSTREAM))
        };
        assert_eq!(request(asked), request(relayed), "seed {seed}");
        let head = |reply: &Reply| {
            let mut headers = comparable(&reply.headers, &DIFFER_FOR_THE_CLIENT);
            // A failure or a redirect is read whole, so its length is known.
            headers.retain(|(name, _)| name != "content-length" || !is_chunked || status < 300);
            (reply.status, headers)
        };
        assert_eq!(head(answered), head(passed), "seed {seed}: {method}");
        assert!(asked.body == relayed.body && answered.body == passed.body, "seed {seed}: the bytes differ");
    }
}
