//! `x-tollmesh-max-usd` and `x-tollmesh-cost-usd`.

use super::*;

const MAX: &str = "x-tollmesh-max-usd";

fn cost(reply: &Reply) -> Option<&str> {
    reply.header("x-tollmesh-cost-usd")
}

async fn left(network: &Network, balance: &str) -> Value {
    network.gateway().get("/balance").header("authorization", balance).await.assert_status(200).json()["balance_usd"].take()
}

#[tokio::test]
async fn a_dearer_call_gets_the_challenge_and_a_cheaper_one_is_told_its_cost() {
    for network in Network::node_and_cluster().await {
        let balance = network.balance().await;
        for way in WAYS {
            let call =
                network.call(way, "GET", &format!("/item-{way:?}"), "").header("authorization", &balance);
            let refused = call.header(MAX, "0.0009").await;
            assert_eq!(
                (refused.challenge()["accepts"][0]["amount"].clone(), cost(&refused)),
                (json!("1000"), Some("0"))
            );
            assert_eq!(cost(call.header(MAX, " $0.001").await.assert_status(200)), Some("0.001"));
            assert_eq!(cost(call.header(MAX, "0").await.assert_status(200)), Some("0"));
            assert_eq!(cost(call.await.assert_status(200)), None);
        }
        assert_eq!(left(&network, &balance).await, 0.997);
    }
}

#[tokio::test]
async fn the_cost_is_what_was_kept_and_no_upstream_can_set_it() {
    let network = Network::node().await;
    let balance = network.balance().await;
    network.sold.answer("/missing", 404, &[("x-tollmesh-cost-usd", "9")], "");
    let missing = network.call(Way::Target, "GET", "/missing", "").header("authorization", &balance);
    assert_eq!(cost(missing.header(MAX, "1").await.assert_status(404)), Some("0"));
    assert_eq!(cost(&missing.await), None);

    // Whoever signs a payment has agreed to its amount.
    let paid = network.call(Way::Proxy, "GET", "/a", "").header(MAX, "0").buy().await;
    assert_eq!(cost(paid.assert_status(200)), Some("0.001"));
    assert_eq!(left(&network, &balance).await, 1);
}

#[tokio::test]
async fn the_limit_holds_for_sessions_and_inside_a_bodys_headers() {
    let network = Network::node().await;
    let (gateway, balance) = (network.gateway(), network.balance().await);
    let inside = gateway
        .proxy(json!({"target_url": network.open.url("/a"), "headers": {"X-Tollmesh-Max-USD": 0.0001}}));
    let session = gateway.get("/ws?model=time&minutes=10").header("authorization", &balance);
    for call in [inside.header("authorization", &balance), session.header(MAX, "0.009")] {
        call.await.assert_status(402);
    }
    assert_eq!(left(&network, &balance).await, 1);
    assert_eq!(cost(session.header(MAX, "0.01").await.assert_status(200)), Some("0.01"));
}

#[tokio::test]
async fn a_limit_that_is_no_amount_is_refused_by_name_and_costs_nothing() {
    let network = Network::start(true, |config| config).await;
    let (gateway, balance) = (network.gateway(), network.balance().await);
    let others = [gateway.get("/ws"), gateway.post("/balance?usd=1", ""), gateway.post("/node/join", "{}")];
    for call in WAYS.map(|way| network.call(way, "GET", "/a", "")).into_iter().chain(others) {
        for value in ["", "ten", "-1", "0,5", "1e99"] {
            let refused = call.header("authorization", &balance).header(MAX, value).await;
            assert!(refused.assert_error(400, "invalid_request").contains(MAX));
        }
    }
    assert_eq!((left(&network, &balance).await, network.open.calls() + network.sold.calls()), (json!(1), 0));
}
