//! Paths, names and headers, on their way to a target and back.

use http::Method;
use serde_json::json;
use tempfile::TempDir;
use tollmesh_tests::*;

use super::nginx::Nginx;
use super::{CENT, api, buy_key, send_raw, spent};

#[tokio::test]
async fn a_parameter_takes_any_text_that_cannot_change_the_route() {
    for reuse in ["none", "payer"] {
        let world =
            api(|config| config.set("targets.api.path", "/items/:name").set("targets.api.reuse", reuse))
                .await;
        for (given, encoded) in [
            ("tiny:8b", "tiny%3A8b"),
            ("O'Hare", "O%27Hare"),
            ("Acme%20Inc.", "Acme%20Inc."),
            ("2026-01-01T10:00:00Z", "2026-01-01T10%3A00%3A00Z"),
        ] {
            world.gateway.get(&format!("/t/api/items/{given}")).buy().await.assert_status(200);
            let expected = if reuse == "none" { given } else { encoded };
            assert_eq!(world.upstream.last().target, format!("/v1/items/{expected}"));
        }
    }
}

#[tokio::test]
async fn no_spelling_buys_a_dear_route_at_a_wildcards_price_or_leaves_the_base_url() {
    let routes = json!([{"path": "/*"}, {"method": "GET", "path": "/dear", "price": 1}, {"method": "GET", "path": "/r/:id", "price": 1}]);
    let world = api(|config| config.set_tables("targets.api.routes", routes)).await;
    let key = buy_key(&world.gateway).await;
    let send = async |line: &str| {
        let request = format!("{line} HTTP/1.1\r\nhost: x\r\nconnection: close\r\nx-api-key: {key}\r\n\r\n");
        send_raw(world.gateway.port().address(), &request).await[9..12].to_owned()
    };
    for path in
        "DEAR dear/ /dear /x/dear r/a%2Fb/ r/a%2Fb.json/ dear;x dear. dear.json ../admin %2e%2e/admin ..%2fadmin a/..;/dear".split(' ')
    {
        assert_eq!(send(&format!("GET /t/api/{path}")).await, "404", "{path}");
    }
    assert_eq!([send("HEAD /t/api/dear").await, send("TRACE /t/api/a").await], ["404", "404"]);
    assert_eq!([send("get /t/api/dear").await, send("trace /t/api/a").await], ["404", "404"]);
    assert_eq!(send("POST /t/api/dear?_method=GET").await, "400");
    assert_eq!([send("GET /t/api/a/../%64ear").await, send("PROPFIND /t/api/a").await], ["200", "200"]);
    assert_eq!(
        world.upstream.log().into_iter().map(|seen| seen.target).collect::<Vec<_>>(),
        ["/v1/dear", "/v1/a"]
    );
    assert_eq!(spent(&world.gateway, &key).await, 101 * CENT);
}

#[tokio::test]
async fn a_rewritten_header_may_hold_utf_8() {
    let world = api(|config| config).await;
    world.upstream.route("/v1/jobs", |_| {
        let location = http::HeaderValue::from_bytes("/v1/café".as_bytes()).unwrap();
        let mut answer = http::Response::new(Default::default());
        answer.headers_mut().insert("location", location);
        answer
    });
    let reply = world.gateway.post("/t/api/jobs", "{}").buy().await;
    assert_eq!(reply.headers["location"].as_bytes(), "/t/api/café".as_bytes());
}

#[tokio::test]
async fn redirects_and_links_lead_back_through_the_gateway() {
    for reuse in ["none", "payer"] {
        let world = api(|config| config.set("targets.api.reuse", reuse)).await;
        let (inside, outside) = (world.upstream.url("/v1"), format!("{}/t/api", world.gateway.url()));
        for (given, expected) in [("/v1", "/t/api"), (&inside[..], &outside[..])] {
            let (location, link) =
                (format!("{given}/jobs/7"), format!("<{given}/items?page=2>; rel=\"next\""));
            world.upstream.answer("/v1/jobs", 201, &[("location", &location), ("link", &link)], "");
            let reply = world.gateway.post("/t/api/jobs", "{}").buy().await;
            assert_eq!(
                reply.assert_status(201).header("location"),
                Some(&*location.replace(given, expected))
            );
            assert_eq!(reply.header("link"), Some(&*link.replace(given, expected)));
        }
    }
}

#[tokio::test]
async fn the_upstream_is_told_who_paid_and_where_and_a_caller_forges_none_of_it() {
    let (world, payer) = (api(|config| config.set("trusted_proxies", ["192.0.2.1"])).await, Payer::random());
    let forged = "x-tollmesh-payer x_tollmesh_payer x-forwarded-host x-forwarded-proto x-forwarded-prefix \
                  x-forwarded-for x_forwarded_host forwarded x-real-ip x-original-url x-http-method-override";
    let call = forged
        .split_whitespace()
        .fold(world.gateway.get("/t/api/me"), |call, name| call.header(name, "forged"));
    call.header("authorization", "Basic eDp5").buy_as(&payer).await.assert_status(200);
    let seen = world.upstream.last();
    assert!(seen.headers.values().all(|value| value != "forged"), "{:?}", seen.headers);
    let told = ["host", "proto", "prefix"].map(|name| seen.header(&format!("x-forwarded-{name}")).unwrap());
    assert_eq!(told, [&world.gateway.port().address().to_string(), "http", "/t/api"]);
    assert_eq!(seen.header("x-tollmesh-payer"), Some(&*payer.address()));
    assert_eq!((seen.header("authorization"), seen.header("payment-signature")), (Some("Basic eDp5"), None));

    let key = buy_key(&world.gateway).await;
    for (name, value) in [("x-api-key", key.clone()), ("authorization", format!("Bearer {key}"))] {
        world.gateway.get("/t/api/me").header(name, &value).header("api-key", &key).await.assert_status(200);
    }
    let log = world.upstream.log();
    assert!(!format!("{log:?}").contains(&key[3..]));
    assert!(log[1].header("x-tollmesh-payer").unwrap().starts_with("balance:"));
    assert_eq!(log[1].header("x-tollmesh-payer"), log[2].header("x-tollmesh-payer"));
}

#[tokio::test]
async fn behind_a_trusted_proxy_challenges_and_connect_url_name_the_forwarded_host() {
    let world = api(|config| config.set("trusted_proxies", ["127.0.0.1"])).await;
    for name in ["x-forwarded-host", "host"] {
        let forwarded = |call: Call| call.header(name, "shop.example").header("x-forwarded-proto", "https");
        let challenge = forwarded(world.gateway.get("/t/api/items")).await.challenge();
        assert_eq!(challenge["resource"]["url"], "https://shop.example/t/api/items");
        let session = forwarded(world.gateway.get("/ws")).buy().await.assert_status(200).json();
        assert!(session["connect_url"].as_str().unwrap().starts_with("wss://shop.example/"), "{session}");
    }
}

#[tokio::test]
async fn a_target_is_served_at_the_root_of_its_host() {
    let world = api(|config| config.set("targets.api.hosts", ["API.example.com"])).await;
    world.upstream.answer("/v1/health", 302, &[("location", "/v1/up")], "");
    let call = world.gateway.get("/health").header("host", "api.example.com:8402");
    assert_eq!(call.send().await.challenge()["resource"]["url"], "http://api.example.com:8402/health");
    let reply = call.buy().await;
    assert_eq!((reply.header("location"), reply.header("content-security-policy")), (Some("/up"), None));
    assert_eq!(world.upstream.last().header("x-forwarded-host"), Some("api.example.com:8402"));
    assert_eq!(
        world.gateway.get("/t/api/health").buy().await.header("content-security-policy"),
        Some("sandbox")
    );
    world.gateway.get("/health").await.assert_status(200);
    world.assert_calls_and_charges(2, 2);
}

#[tokio::test]
async fn a_preflight_is_the_gateways_and_any_other_options_is_the_targets() {
    let world = api(|config| config).await;
    let call = world.gateway.call(Method::OPTIONS, "/t/api/items");
    call.header("access-control-request-method", "PUT").await.assert_status(204);
    assert_eq!(call.buy().await.json()["target"], "/v1/items");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn events_arrive_as_they_are_sent_behind_a_bare_nginx() {
    for reuse in ["none", "payer"] {
        let (world, folder) =
            (api(|config| config.set("targets.api.reuse", reuse)).await, TempDir::new().unwrap());
        let nginx =
            Nginx::start(&folder, &format!("location / {{ proxy_pass {}; }}", world.gateway.url())).await;
        let tap = world.upstream.tap_with("/v1/events", &[("content-type", "text/event-stream")]);
        tap.write("data: 1\n\n");
        let call = Client::new(&nginx.port.url()).get("/t/api/events");
        let mut events = call.signed_by(&Payer::random()).await.open().await;
        assert_eq!(events.piece().await, "data: 1\n\n");
        tap.write("data: 2\n\n");
        drop(tap);
        assert_eq!(events.rest().await, ("data: 2\n\n".into(), true));
    }
}

#[tokio::test]
async fn over_http_1_0_a_broken_shared_reply_does_not_look_whole() {
    let upstream = Upstream::start().await;
    let config = super::selling(Config::sandbox(), &upstream.url("")).set("targets.api.reuse", "payer");
    let gateway = Daemon::run(Program::Node, config).await;
    let key = buy_key(&gateway).await;
    let get = async |path| {
        send_raw(gateway.port().address(), &format!("GET {path} HTTP/1.0\r\nx-api-key: {key}\r\n\r\n")).await
    };
    assert!(get("/t/api/half").await.starts_with("HTTP/1.0 502"));
    upstream.tap("/whole").write("all");
    let whole = get("/t/api/whole").await;
    assert!(whole.contains("content-length: 3\r\n") && whole.ends_with("\r\n\r\nall"), "{whole}");
}

#[tokio::test]
async fn no_shared_cache_may_keep_a_reply_that_was_paid_for() {
    let world = api(|config| config).await;
    world.upstream.answer("/v1/a", 200, &[("cache-control", "public, max-age=60, s-maxage=600")], "a");
    assert_eq!(
        world.gateway.get("/t/api/a").buy().await.header("cache-control"),
        Some("private, max-age=60")
    );
}
