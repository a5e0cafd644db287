//! What the operator of a target chooses, and what a free route shares.

use super::*;

#[tokio::test]
async fn reuse_all_shares_writes_and_private_reads_with_anyone() {
    let network = Network::start(false, |config| config.set("targets.shop.reuse", " All ")).await;
    answer_tokens(&network.sold, "/token", ("cache-control", "private"));
    for (method, path) in [("POST", "/order"), ("GET", "/token")] {
        let call = network.call(Way::Target, method, path, "");
        assert_eq!(call.buy().await.assert_status(200).body, call.await.assert_status(200).body);
    }
    assert_eq!((network.sold.calls(), network.facilitator.transfers().len()), (2, 2));
}

#[tokio::test]
async fn reuse_payer_on_a_route_keeps_even_an_ordinary_read_for_its_payer() {
    let routes = json!([{"method": "GET", "path": "/quote", "price": 0.001, "reuse": "payer"}]);
    let change =
        |config: Config| config.set("targets.shop.reuse", "all").set_tables("targets.shop.routes", &routes);
    let (network, payer) = (Network::start(false, change).await, Payer::random());
    let read = network.call(Way::Target, "GET", "/quote", "").header("x-api-key", "shared");
    let first = read.paying(&network.payment(&payer).await).await;
    assert_ne!(read.buy().await.assert_status(200).body, first.assert_status(200).body);
    assert_eq!(read.paying(&network.payment(&payer).await).await.body, first.body);
    assert_eq!((network.sold.calls(), network.charges_of(&payer)), (2, 1));
}

#[tokio::test]
async fn an_unknown_reuse_is_refused_by_name() {
    let config = Config::sandbox().set("targets.shop.base_url", "https://example.com");
    let route = json!({"method": "GET", "path": "/a", "price": 1, "reuse": "nobody"});
    for config in [
        config.clone().set("targets.shop.reuse", "nobody"),
        config.set_tables("targets.shop.routes", [route]),
    ] {
        let refusal = Daemon::new(Program::Node, config).refusal().await;
        refusal.assert_failed_with(&["reuse", "nobody", r#""all", "payer" or "none""#]);
    }
}

#[tokio::test]
async fn a_free_route_shares_no_write_or_private_read_but_under_an_idempotency_key() {
    let network = Network::node().await;
    answer_tokens(&network.sold, "/free/token", ("cache-control", "private"));
    for (method, path, key, runs) in [
        ("POST", "/free/order", None, 3),
        ("GET", "/free/token", None, 3),
        ("POST", "/free/keyed", Some("k"), 1),
        ("GET", "/free/news", None, 1),
    ] {
        let call = network.call(Way::Target, method, path, "");
        let call = key.map_or(call.clone(), |key| call.header("idempotency-key", key));
        network.sold.hold();
        let before = network.calls_received().await;
        let callers = [(); 3].map(|()| call.spawn());
        network.until_received(before, 3).await;
        // A round trip later, all three have had the chance to join.
        network.calls_received().await;
        network.sold.release();
        let bodies = join_all(callers)
            .await
            .into_iter()
            .map(|reply| reply.unwrap().unwrap().assert_status(200).text());
        let bodies: std::collections::BTreeSet<String> = bodies.collect();
        assert_eq!((bodies.len(), network.sold.calls_to(path)), (runs, runs), "{path}");
    }
}
