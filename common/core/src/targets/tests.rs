use std::time::Duration;

use bytes::Bytes;
use http::HeaderMap;
use rand::prelude::IndexedRandom;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use serde_json::json;

use super::*;
use crate::guard::Guard;
use crate::outbound::{Schemes, UpstreamUrl};
use crate::request::{ProxyRequest, TargetCall};

const CENT: Usd = Usd::micros(10_000);

fn catalog() -> Catalog {
    let route = |path, pricing| Route {
        docs: RouteDocs::default(),
        method: Some(Method::GET),
        pattern: Pattern::parse(path).unwrap(),
        pricing,
        ttl: Duration::from_secs(60),
        timeout: Duration::from_secs(60),
        safe: None,
        idempotent: false,
        reuse: None,
        closed: None,
        metering: None,
        payer_fields: Vec::new(),
    };
    let (target, _) =
        UpstreamUrl::parse("url", "https://api.example.com", Schemes::Http, Guard::default()).unwrap();
    Catalog(vec![Arc::new(Target {
        name: "shop".into(),
        origin: target.origin,
        base: Pattern::parse_base("/v1/").unwrap(),
        credential: Some(Credential {
            secret: "s&cret".into(),
            location: CredentialLocation::Query("key".into()),
            redactor: Redactor::new(["s&cret"]),
        }),
        forwarded: ForwardedHeaders::default(),
        hosts: Vec::new(),
        routes: Router::new(vec![
            route("/items/:id", Pricing::Fixed(CENT)),
            route("/items/dear", Pricing::Fixed(Usd::dollars(1))),
            route("/pay", Pricing::Parameter { name: "usd".into(), min: CENT, max: Usd::dollars(5) }),
            route("/files/*", Pricing::Fixed(CENT)),
            route("/files/dear", Pricing::Fixed(Usd::dollars(1))),
            route("/models/{name}", Pricing::Fixed(CENT)),
            route("/models/{name}:run", Pricing::Fixed(Usd::dollars(1))),
        ]),
    })])
}

fn by_name(url: &str) -> Result<ProxyRequest, RequestError> {
    let (path, query) = url.split_once('?').map_or((url, None), |(path, query)| (path, Some(query)));
    let headers = &HeaderMap::new();
    let call = TargetCall { method: Method::GET, query, headers, body: Bytes::new() };
    ProxyRequest::for_target(catalog().by_name("shop", &Method::GET, path)?, call, 128)
}

fn by_url(url: &str) -> Result<ProxyRequest, RequestError> {
    let body = json!({"target_url": format!("https://API.example.com:443/v1{url}")}).to_string();
    ProxyRequest::parse(&HeaderMap::new(), body.as_bytes(), 128, Guard::default(), &catalog())
}

fn sent(request: ProxyRequest) -> (String, Usd) {
    let route_match = request.job.route_match.expect("a matched route");
    (
        route_match.authorise(&request.job.outbound, "0".into(), None).target.path.to_string(),
        route_match.price,
    )
}

#[test]
fn both_ways_in_give_one_key_one_price_and_the_credential() {
    for (url, path, price) in [
        ("/items/7?a=1", "/v1/items/7?a=1&key=s%26cret", CENT),
        ("/x/../items/%64ear", "/v1/items/dear?key=s%26cret", Usd::dollars(1)),
        ("/pay?usd=2.5", "/v1/pay?usd=2.5&key=s%26cret", Usd::micros(2_500_000)),
    ] {
        let (named, whole) = (by_name(url).unwrap(), by_url(url).unwrap());
        assert_eq!(named.options.key, whole.options.key, "{url}");
        assert_eq!([sent(named), sent(whole)], [(path.to_owned(), price), (path.to_owned(), price)]);
    }
}

#[test]
fn a_query_cannot_name_a_second_price_another_method_or_the_credential() {
    for query in [
        "",
        "usd=0",
        "usd=6",
        "usd=1&usd=5",
        "usd=1&USD[]=5",
        "usd=1;usd=5",
        "usd=1&key=x",
        "usd=1&_method=PUT",
        "usd=1&_method%00=PUT",
        "usd=1&usd%00=5",
    ] {
        assert!(matches!(by_name(&format!("/pay?{query}")), Err(RequestError::Invalid(_))), "{query}");
    }
}

#[test]
fn whatever_the_path_only_a_listed_route_is_sent_and_at_its_own_price() {
    let pieces = [
        "items",
        "items",
        "items",
        "dear",
        "DEAR",
        "admin",
        "7",
        ".",
        "..",
        "%2e%2e",
        "%252e%252e",
        "..;",
        "%2f",
        "%5c",
        "\\",
        "%00",
        "%0d%0a",
        "%3f",
        "%23",
        ";",
        " ",
        "%20",
        "é",
        "%c0%af",
        "/",
        "",
    ];
    let (mut rng, mut sold) = (StdRng::seed_from_u64(5), 0);
    for _ in 0..5_000 {
        let mut path = String::from("/items");
        for _ in 0..rng.random_range(1..5) {
            path.extend([if rng.random_bool(0.6) { "/" } else { "" }, pieces.choose(&mut rng).unwrap()]);
        }
        for request in [by_name(&path), by_url(&path)].into_iter().flatten() {
            let (sent, price) = sent(request);
            let id = sent.strip_prefix("/v1/items/").and_then(|rest| rest.strip_suffix("?key=s%26cret"));
            let id = percent_encoding::percent_decode_str(id.expect(&sent)).decode_utf8().unwrap();
            assert!(!id.contains(['/', '\\', '%', ';', '?', '#', '\0', '\r']), "{path} became {sent}");
            let trimmed = id.trim_matches([' ', '.']);
            assert!(!trimmed.is_empty(), "{path} became {sent}");
            assert_eq!(price > CENT, id.trim_end_matches([' ', '.']).eq_ignore_ascii_case("dear"), "{path}");
            sold += 1;
        }
    }
    assert!(sold > 500, "only {sold} paths were sold");
}

#[test]
fn the_narrowest_route_takes_a_path() {
    for (url, path, price) in [
        ("/items/tiny:8b", "/items/tiny%3A8b", CENT),
        ("/items/50%25", "/items/50%25", CENT),
        ("/models/a:run", "/models/a:run", Usd::dollars(1)),
        ("/models/a%3Arun", "/models/a:run", Usd::dollars(1)),
        ("/files/a//b%2Fc;v=1", "/files/a//b%2Fc;v=1", CENT),
        ("/files/dear/more", "/files/dear/more", CENT),
        ("/files/dear", "/files/dear", Usd::dollars(1)),
    ] {
        assert_eq!(sent(by_name(url).unwrap()), (format!("/v1{path}?key=s%26cret"), price));
    }
}

#[test]
fn a_wildcard_sells_no_spelling_of_a_dearer_route_and_nothing_above_itself() {
    let spellings = "DEAR dear/ /dear dear. dear%20 dear;x dear.json dear%00 dear%3Fx %2564ear %2Fdear \
                     x/..%2Fdear x/..;/dear ..%5Cadmin %252e%252e/admin";
    for spelling in spellings.split_whitespace() {
        assert!(matches!(by_name(&format!("/files/{spelling}")), Err(RequestError::Unlisted)), "{spelling}");
    }
    assert!(matches!(by_name("/models/a:RUN"), Err(RequestError::Unlisted)));
}
