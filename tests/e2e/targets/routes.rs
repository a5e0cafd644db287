//! What reaches a target's upstream, and what of it reaches the caller.

use http::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

#[tokio::test]
async fn a_route_is_sold_at_its_price_with_the_credential_and_only_listed_headers() {
    let mut world = shop().await;
    let headers = [("content-type", "text/csv"), ("x-own", "1"), ("set-cookie", "s=1"), ("x-echo", SECRET)];
    world.upstream.answer("/items/7", 201, &headers, "a,b");
    let call = world.gateway.get("/t/shop/items/7?x=1").header("cookie", "mine");
    let reply = call.header("x-tollmesh-paid-usd", "99").header("authorization", "Basic eDp5").buy().await;

    assert_eq!((reply.status, reply.text().as_str()), (201, "a,b"));
    assert_eq!(headers.map(|(name, _)| reply.header(name)), [Some("text/csv"), Some("1"), None, None]);
    let seen = world.upstream.last();
    assert_eq!(seen.target, "/items/7?x=1");
    assert_eq!(seen.header("authorization"), Some(&format!("Bearer {SECRET}")[..]));
    assert_eq!((seen.header("cookie"), seen.header("x-tollmesh-paid-usd")), (None, Some("0.01")));
    assert_eq!(world.facilitator.transfers()[0].amount, CENT);
    assert!(!world.gateway.stop().await.stderr.contains(SECRET));
    assert!(!world.gateway.journal_text().contains(SECRET));
}

#[tokio::test]
async fn proxy_gets_the_same_routes_price_credential_and_run() {
    let world = shop().await;
    let first = world.fetch("/items/7").buy().await.data();
    assert_eq!(world.gateway.get("/t/shop/items/7").await.assert_status(200).json(), first);
    assert!(world.upstream.last().header("authorization").unwrap().ends_with(SECRET));
    assert_eq!(world.facilitator.transfers()[0].amount, CENT);
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn no_path_or_method_reaches_an_unlisted_route() {
    let world = shop().await;
    let payment = Payer::random().sign(&world.gateway.get("/t/shop/items/7").await.challenge());
    let paths = "/admin /items /items/ /items/7/ /items/7/raw /items/../admin /items/%2e%2e/admin /items/..%2fadmin \
                 /items/%2e%2e%2fadmin /items/%252e%252e /items/..;/admin /items/..%5cadmin /items/7%3f /items/7%00 \
                 //items/7 /ITEMS/7 /../admin /items/7;x /live";
    for path in paths.split_whitespace() {
        // As it is written, which an HTTP library would first normalise.
        let mut socket = TcpStream::connect(world.gateway.port().address()).await.unwrap();
        let paying = format!("{}: {}", payment.header_name(), payment.encoded());
        let head = format!("GET /t/shop{path} HTTP/1.1\r\nhost: x\r\nconnection: close\r\n{paying}\r\n\r\n");
        socket.write_all(head.as_bytes()).await.unwrap();
        let mut answer = String::new();
        socket.read_to_string(&mut answer).await.unwrap();
        assert!(answer.starts_with("HTTP/1.1 404"), "{path}: {answer}");
        world.fetch(path).paying(&payment).await.assert_error(404, "not_found");
    }
    for method in [Method::DELETE, Method::POST, Method::HEAD] {
        world.gateway.call(method, "/t/shop/items/7").paying(&payment).await.assert_status(404);
    }
    world.gateway.get("/t/other/items/7").paying(&payment).await.assert_status(404);
    world.gateway.get("/t/shop/items/7?_method=DELETE").paying(&payment).await.assert_status(400);
    world.assert_calls_and_charges(0, 0);
}

#[tokio::test]
async fn no_redirect_is_followed_from_a_target_or_gets_its_credential() {
    let (upstream, other, facilitator) =
        (Upstream::start().await, Upstream::start().await, Facilitator::start().await);
    let config = selling(Config::with_facilitator(&facilitator), &upstream);
    let gateway = Daemon::run(Program::Node, config.set("upstream.allow_loopback", true)).await;
    let reply = gateway.get("/t/shop/hops/2").buy().await;
    assert_eq!((reply.status, reply.header("location"), upstream.calls()), (302, Some("/t/shop/hops/1"), 1));

    other.answer("/away", 302, &[("location", &upstream.url("/me"))], "");
    assert_eq!(gateway.fetch(&other.url("/away")).buy().await.data()["authorization"], json!(null));
}

#[tokio::test]
async fn a_free_route_is_neither_challenged_nor_kept() {
    let world = shop().await;
    for _ in 0..2 {
        assert_eq!(world.gateway.get("/t/shop/me").await.assert_status(200).header("set-cookie"), None);
    }
    world.assert_calls_and_charges(2, 0);
}

#[tokio::test]
async fn a_wrong_target_is_refused_at_start_by_its_key_and_without_its_secret() {
    let upstream = Upstream::closed();
    let good = selling(Config::sandbox(), &upstream);
    let routes = |route| good.clone().set_tables("targets.shop.routes", json!([route]));
    for (config, key) in [
        (good.clone().set("targets.shop.base_url", "api.example.com"), "targets.shop.base_url"),
        (good.clone().set("targets.shop.credential_env", "X"), "targets.shop.credential_env"),
        (good.clone().set("targets.shop.forward_headers", ["Authorization"]), "forward_headers"),
        (routes(json!({"method": "GET", "path": "/*/a", "price": 1})), "routes.1.path"),
        (routes(json!({"method": "GET", "path": "/a"})), "routes.1.price"),
        (routes(json!({"method": "GET", "path": "/a", "price": 0, "ttl": "5s"})), "routes.1.ttl"),
    ] {
        let refusal = Daemon::new(Program::Node, config).refusal().await;
        refusal.assert_failed_with(&["tollmesh.toml:", key]);
        assert!(!refusal.stderr.contains(SECRET));
    }
}

#[tokio::test]
async fn the_example_targets_start_and_challenge() {
    let mut examples = 0;
    for entry in std::fs::read_dir(repository().join("config/targets")).unwrap() {
        let text = std::fs::read_to_string(entry.unwrap().path()).unwrap();
        let mut targets = text.parse::<toml::Table>().unwrap().remove("targets").unwrap();
        let (name, target) = targets.as_table_mut().unwrap().iter_mut().next().unwrap();
        let (name, table) = (name.clone(), target.as_table_mut().unwrap());
        table.insert("base_url".into(), "http://127.0.0.1:1".into());
        table.remove("credential_env");
        table.insert("credential".into(), SECRET.into());
        let route = table["routes"][0].clone();
        let gateway = Daemon::run(Program::Node, Config::sandbox().set_tables("targets", targets)).await;
        let (method, path) = (route["method"].as_str().unwrap(), route["path"].as_str().unwrap());
        gateway
            .call(method.parse().unwrap(), &format!("/t/{name}{}", path.replace(':', "")))
            .await
            .challenge();
        examples += 1;
    }
    assert_eq!(examples, 6);
}
