//! A buyer never gets a target's credential, wherever and however its upstream repeats it.

use async_compression::tokio::write::GzipEncoder;
use hyper::ext::ReasonPhrase;
use serde_json::json;
use tokio::io::AsyncWriteExt;
use tollmesh_tests::*;

const SECRET: &str = "sk/live+ 0123456789";
/// The part of [`SECRET`] that no encoding changes.
const DIGITS: &str = "0123456789";
const JSON: (&str, &str) = ("content-type", "application/json");

fn selling(config: Config, upstream: &Upstream) -> Config {
    let routes = json!([
        {"method": "GET", "path": "/paid/:name", "price": 0.01},
        {"method": "GET", "path": "/free/:name", "price": 0},
        {"method": "POST", "path": "/write/:name", "price": 0.01},
        {"method": "POST", "path": "/once/:name", "price": 0.01, "idempotent": true},
    ]);
    config
        .set("targets.shop.base_url", upstream.url(""))
        .set("targets.shop.credential", SECRET)
        .set("targets.shop.credential_query", "key")
        .set_tables("targets.shop.routes", routes)
}

async fn shop_with(change: impl FnOnce(Config) -> Config) -> World {
    let (upstream, facilitator) = (Upstream::start().await, Facilitator::start().await);
    let config = change(selling(Config::with_facilitator(&facilitator), &upstream));
    World { gateway: Daemon::run(Program::Node, config).await, upstream, facilitator }
}

async fn shop() -> World {
    shop_with(|config| config).await
}

fn stars(text: &str) -> String {
    "*".repeat(text.len())
}

async fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = GzipEncoder::new(Vec::new());
    encoder.write_all(text.as_bytes()).await.unwrap();
    encoder.shutdown().await.unwrap();
    encoder.into_inner()
}

#[tokio::test]
async fn it_is_masked_in_every_kind_of_route_status_and_spelling() {
    let mut world = shop().await;
    let spellings =
        [SECRET, "sk%2Flive%2B%200123456789", "sk%2flive%2b+0123456789", r"sk\/live\u002B 0123456789"];
    let links = |spellings: [String; 4]| {
        format!(r#"["{}"]"#, spellings.map(|key| format!("/?key={key}&page=2")).join(r#"",""#))
    };
    let (body, masked) = (links(spellings.map(String::from)), links(spellings.map(stars)));
    for (method, kind) in [("GET", "paid"), ("GET", "free"), ("POST", "write"), ("POST", "once")] {
        for status in [200, 404] {
            for way in ["direct", "proxy"] {
                let (path, body) = (format!("/{kind}/{way}{status}"), body.clone());
                world.upstream.route(&path, move |seen| {
                    let headers = [JSON, ("link", &seen.target), ("x-key", spellings[2]), ("x-kept", "1")];
                    let mut answer = response(status, &headers, body.clone());
                    answer.extensions_mut().insert(ReasonPhrase::try_from(format!("For {SECRET}")).unwrap());
                    answer
                });
                let call = match way {
                    "direct" => world.gateway.call(method.parse().unwrap(), &format!("/t/shop{path}")),
                    _ => world.request(&path, json!({"method": method})).verbose(),
                };
                let reply = if kind == "free" { call.await } else { call.buy().await };
                assert!(world.upstream.last().target.ends_with(spellings[1]));
                assert!(!format!("{:?}{}", reply.headers, reply.text()).contains(DIGITS), "{reply:?}");
                if way == "direct" {
                    assert_eq!(
                        (reply.status, reply.text(), reply.header("x-kept")),
                        (status, masked.clone(), Some("1"))
                    );
                    assert_eq!(reply.header("content-length"), Some(&masked.len().to_string()[..]));
                } else {
                    assert_eq!(reply.json()["data"].to_string(), masked);
                    assert_eq!(reply.json()["statusText"], format!("For {}", stars(SECRET)));
                }
            }
        }
    }
    assert!(!world.gateway.stop().await.stderr.contains(DIGITS));
    assert!(!world.gateway.journal_text().contains(DIGITS));
}

#[tokio::test]
async fn it_is_masked_across_chunks_and_no_event_is_delayed() {
    let world = shop().await;
    let (tap, call) = (world.upstream.tap("/paid/events"), world.gateway.get("/t/shop/paid/events"));
    let payment = Payer::random().sign(&call.send().await.challenge());
    let mut stream = call.paying(&payment).open().await;
    let second = format!("data: {}\n\n", stars("sk%2Flive+ 0123456789"));
    let mut whole = String::new();
    for (written, read) in [
        ("data: 1\n\n", "data: 1\n\n"),
        ("data: sk%2", ""),
        ("Flive+ 01234", ""),
        ("56789\n\n", &second),
        ("data: sk/li", ""),
        ("on\n\n", "data: sk/lion\n\n"),
        ("a\nsk", "a\n"),
    ] {
        tap.write(written);
        if !read.is_empty() {
            assert_eq!(stream.piece().await, read);
        }
        whole += read;
    }
    drop(tap);
    assert_eq!(stream.rest().await, ("sk".into(), true));
    assert_eq!(call.paying(&payment).await.text(), whole + "sk");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn it_is_masked_inside_compression_and_utf_16() {
    let world = shop().await;
    let (text, masked) = (format!("key={SECRET}"), format!("key={}", stars(SECRET)));
    world.upstream.answer("/free/gzip", 200, &[("content-encoding", "gzip")], gzipped(&text).await);
    assert_eq!(world.gateway.get("/t/shop/free/gzip").await.assert_status(200).text(), masked);

    let utf_16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    for (name, kind, mark) in
        [("named", "text/plain; charset=utf-16le", ""), ("marked", "text/plain", "\u{feff}")]
    {
        let path = format!("/free/{name}");
        world.upstream.answer(&path, 200, &[("content-type", kind)], utf_16(&format!("{mark}{text}")));
        assert_eq!(world.fetch(&path).await.data(), masked);
        assert_eq!(
            world.gateway.get(&format!("/t/shop{path}")).await.body,
            utf_16(&format!("{mark}{masked}"))
        );
    }
}

#[tokio::test]
async fn a_body_that_cannot_be_searched_is_withheld_unless_there_is_no_credential() {
    let world = shop().await;
    let open = Config::with_facilitator(&world.facilitator);
    let open = selling(open, &world.upstream)
        .unset("targets.shop.credential")
        .unset("targets.shop.credential_query");
    let open = Daemon::run(Program::Node, open).await;
    let whole = gzipped(SECRET).await;
    for (name, header, body) in [
        ("unknown", ("content-encoding", "compress"), &whole[..]),
        ("truncated", ("content-encoding", "gzip"), &whole[..whole.len() - 4]),
        ("layered", ("content-encoding", "gzip, gzip, gzip, gzip"), &whole),
        ("transfer", ("transfer-encoding", "gzip, chunked"), &whole),
        ("ebcdic", ("content-type", "text/plain; charset=IBM037"), b"\xA2\x92\x61"),
    ] {
        for kind in ["free", "paid"] {
            world.upstream.answer(&format!("/{kind}/{name}"), 200, &[header], body.to_vec());
        }
        let free = format!("/t/shop/free/{name}");
        let why = world.gateway.get(&free).await.assert_error(502, "upstream_failed");
        assert!(why.contains("cannot be searched"), "{why}");
        world.fetch(&format!("/paid/{name}")).buy().await.assert_error(502, "upstream_failed");
        assert_eq!(open.get(&free).await.assert_status(200).body, body, "{name}");
    }
}

#[tokio::test]
async fn a_buyer_cannot_ask_for_it_in_slices_or_in_another_coding() {
    let world = shop().await;
    let asked = [("range", "bytes=0-3"), ("accept-encoding", "compress"), ("accept-charset", "utf-7")];
    for (name, value) in asked {
        let direct = world.gateway.get("/t/shop/free/a").header(name, value);
        for call in [direct, world.request("/free/a", json!({"headers": {name: value}}))] {
            call.await.assert_status(200);
            assert_eq!(world.upstream.last().header(name), None);
        }
    }
}

#[tokio::test]
async fn the_parts_of_a_header_credential_are_masked_too() {
    for (credential, repeated) in [
        ("sk-0123456789", "sk-0123456789"),
        ("Token sk-0123456789", "sk-0123456789"),
        (r#"Token token="sk-0123456789", realm=a"#, "sk-0123456789"),
        ("Basic YW5uOnNrLTAxMjM0NTY3ODk=", "sk-0123456789"),
        ("Basic YW5uOnNrLTAxMjM0NTY3ODk=", "YW5uOnNrLTAxMjM0NTY3ODk"),
        ("Basic c2stMDEyMzQ1Njc4OTo=", "sk-0123456789"),
    ] {
        let in_header = |config: Config| {
            config.unset("targets.shop.credential_query").set("targets.shop.credential", credential)
        };
        let world = shop_with(in_header).await;
        world.upstream.answer("/free/a", 401, &[], format!("The key {repeated} is wrong"));
        let reply = world.gateway.get("/t/shop/free/a").await;
        assert_eq!(reply.text(), format!("The key {} is wrong", stars(repeated)), "{credential}");
    }
}

#[tokio::test]
async fn a_credential_too_short_to_mask_is_refused_at_start() {
    let config = selling(Config::sandbox(), &Upstream::closed()).set("targets.shop.credential", "xq7z");
    let ended = Daemon::new(Program::Node, config).refusal().await;
    ended.assert_failed_with(&["targets.shop.credential", "fewer than 6"]);
    assert!(!ended.stderr.contains("xq7z"), "{ended:?}");
}
