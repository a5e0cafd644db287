//! Where calls cost only play money, other sites' web pages get none.
//!
//! The foreign names here stand only in headers. Every call goes to the test's own daemon.

use http::Method;
use serde_json::json;
use tollmesh_tests::*;

type Headers = &'static [(&'static str, &'static str)];

/// What browsers send for a page of another site.
const FOREIGN: [Headers; 12] = [
    &[("origin", "https://site.test")],
    &[("origin", "null")],
    &[("origin", "http://localhost.site.test")],
    &[("origin", "http://127.0.0.1.site.test")],
    &[("origin", "http://0.0.0.0:8402")],
    // An image, a link, a form or a no-cors GET.
    &[("sec-fetch-site", "cross-site")],
    &[("sec-fetch-site", "cross-site"), ("referer", "https://site.test/")],
    &[("referer", "https://site.test/")],
    // DNS rebinding: to the browser, the page and the gateway have one origin.
    &[("host", "site.test:8402"), ("origin", "http://site.test:8402")],
    &[("host", "site.test:8402"), ("sec-fetch-site", "same-origin")],
    &[("host", "site.test:8402"), ("sec-fetch-site", "same-site")],
    &[("host", "site.test:8402"), ("x-forwarded-host", "localhost"), ("sec-fetch-site", "none")],
];
/// A rebound page's GET over plain HTTP, which has no other sign of a browser.
const REBOUND_GET: Headers = &[("host", "site.test:8402"), ("accept-encoding", "gzip, deflate")];
/// Programs, pages on loopback, and the address bar.
const LOCAL: [Headers; 9] = [
    &[("accept-encoding", "gzip"), ("sec-fetch-mode", "cors")],
    &[("host", "gateway.test")],
    &[("origin", "http://localhost:5173"), ("sec-fetch-site", "cross-site")],
    &[("origin", "http://app.localhost")],
    &[("origin", "https://127.0.0.2:3000")],
    &[("origin", "http://[::1]:3000")],
    &[("referer", "http://localhost:5173/page"), ("sec-fetch-site", "cross-site")],
    &[("sec-fetch-site", "same-origin")],
    &[("sec-fetch-site", "none")],
];

fn with(call: &Call, headers: Headers) -> Call {
    headers.iter().fold(call.clone(), |call, (name, value)| call.header(name, value))
}

fn selling(config: Config, upstream: &Upstream) -> Config {
    let routes = json!([{"method": "GET", "path": "/paid", "price": 0.01}, {"method": "GET", "path": "/free", "price": 0}]);
    config.set("targets.shop.base_url", upstream.url("")).set_tables("targets.shop.routes", routes)
}

#[tokio::test]
async fn a_foreign_page_gets_no_paid_route_of_a_sandbox_not_even_a_cache_hit() {
    let (upstream, shop) = (Upstream::start().await, Upstream::start().await);
    for (program, config) in [
        (Program::Dev, Config::default()),
        (Program::Coordinator, Config::sandbox()),
        (Program::Node, Config::sandbox()),
    ] {
        let gateway = Daemon::run(program, selling(config, &shop)).await;
        let cached = gateway.fetch(&upstream.url("/cached"));
        cached.buy().await.assert_status(200);
        let (calls, payment) = (upstream.calls(), gateway.payment().await);
        let token = gateway.get("/ws").buy().await.json()["token"].as_str().unwrap().to_owned();
        let unsent = gateway.fetch(&upstream.url("/new")).paying(&payment);
        let posts = ["/balance?usd=1", "/node/join", "/dashboard/try"].map(|path| gateway.post(path, "{}"));
        let gets = ["/t/shop/paid", "/t/shop/free", "/ws", "/balance", &format!("/ws-connect?token={token}")]
            .map(|path| gateway.get(path));
        for headers in FOREIGN {
            for call in [&cached, &unsent].into_iter().chain(&posts).chain(&gets) {
                with(call, headers).await.assert_error(403, "forbidden_origin");
            }
            for path in ["/", "/health", "/openapi.json", "/dashboard"] {
                with(&gateway.get(path), headers).await.assert_status(200);
            }
        }
        for call in &gets {
            with(call, REBOUND_GET).await.assert_error(403, "forbidden_origin");
        }
        assert_eq!((upstream.calls(), shop.calls()), (calls, 0));

        // The page can read why it was refused.
        with(&gateway.call(Method::OPTIONS, "/proxy"), FOREIGN[0]).await.assert_status(204);
        assert_eq!(with(&cached, FOREIGN[0]).await.header("access-control-allow-origin"), Some("*"));
        for headers in LOCAL {
            with(&unsent, headers).await.assert_status(200);
            with(&gets[0], headers).await.assert_status(402);
        }
    }
}

#[tokio::test]
async fn a_sandboxs_own_origin_is_its_public_url() {
    let gateway =
        Daemon::run(Program::Node, Config::sandbox().set("public_url", "https://demo.test/api")).await;
    let cases: [(Headers, u16); 6] = [
        (&[("origin", "https://demo.test")], 402),
        (&[("host", "demo.test"), ("sec-fetch-site", "same-origin")], 402),
        (&[("host", "demo.test"), ("accept-encoding", "gzip")], 402),
        (&[("origin", "http://demo.test")], 403),
        (&[("origin", "https://demo.test:8443")], 403),
        (&[("host", "demo.test"), ("sec-fetch-site", "same-site")], 403),
    ];
    for (headers, status) in cases {
        assert_eq!(with(&gateway.get("/ws"), headers).await.status, status, "{headers:?}");
    }
}

#[tokio::test]
async fn any_page_may_pay_a_gateway_that_takes_no_play_money() {
    let world = World::start().await;
    for headers in FOREIGN.into_iter().chain([REBOUND_GET]) {
        with(&world.gateway.get("/ws"), headers).await.assert_status(402);
    }
    with(&world.fetch("/a"), FOREIGN[0]).buy().await.assert_status(200);
}

#[tokio::test]
async fn a_foreign_page_cannot_spend_the_model_key_of_dev() {
    let fixture = DebateFixture::start().await;
    let gets = ["/debate?question=Is+3+odd", "/api/debate/stream?topic=Is+3+odd"]
        .map(|path| fixture.server.get(path));
    let post = fixture.server.post("/debate", json!({"question": "Is 3 odd?"}).to_string());
    for headers in FOREIGN {
        for call in gets.iter().chain([&post]) {
            with(call, headers).await.assert_status(403);
        }
    }
    with(&gets[0], REBOUND_GET).await.assert_status(403);
    assert!(fixture.provider.requests().is_empty());
    assert!(with(&post, LOCAL[2]).await.assert_status(200).text().contains("final"));

    let alone = Daemon::run(Program::Debate, "").await;
    with(&alone.get("/health"), FOREIGN[0]).await.assert_status(200);
}
