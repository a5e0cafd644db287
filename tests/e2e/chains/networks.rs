//! One gateway that is paid on any number of networks.

use serde_json::json;
use tollmesh_payments::client::Family;
use tollmesh_tests::*;

use super::chain::{Chain, admin};

fn with_network(config: Config, name: &str, chain: &Chain) -> Config {
    let settings = [
        ("network", chain.text("/network")),
        ("pay_to", chain.text("/payee")),
        ("settle", "chain"),
        ("rpc_url", &chain.relay.url),
    ];
    let config = settings
        .into_iter()
        .fold(config, |config, (key, value)| config.set(&format!("payments.{name}.{key}"), value));
    config.set(&format!("payments.{name}.key_file"), chain.key_file("settler"))
}

#[tokio::test]
async fn the_official_clients_pay_one_gateway_on_two_evm_networks_solana_and_icp() {
    let arbitrum = json!({"chainId": 421_614, "token": "0x75faf114eafb1BDbe2F0316DF893fd58CE46AA4d", "tokenName": "USD Coin"});
    let chains = tokio::join!(
        Chain::with(Family::Evm, arbitrum),
        Chain::start(Family::Evm),
        Chain::start(Family::Solana),
        Chain::start(Family::Icp)
    );
    // In the order of their offers: by family, and then by name.
    let chains = [("arbitrum", chains.0), ("base", chains.1), ("a-solana", chains.2), ("an-icp", chains.3)];
    let config =
        chains.iter().fold(Config::loopback(), |config, (name, chain)| with_network(config, name, chain));
    let (gateway, upstream) = (Daemon::run(Program::Node, &config).await, Upstream::start().await);
    let (offers, identity) = (gateway.challenge().await, gateway.get("/").await.json());
    for (place, (name, chain)) in chains.iter().enumerate() {
        assert_eq!(
            [&offers["accepts"][place]["network"], &identity["payment_networks"][name]["network"]],
            [chain.text("/network"); 2]
        );
        let order = json!({"url": format!("{}/proxy", gateway.url()), "body": {"target_url": upstream.url(&format!("/{name}"))}});
        assert_eq!(chain.command("buy", order).await["status"], 200, "{name}");
        assert_eq!(chain.received().await, chain.price(), "{name}");
    }
    assert!(
        admin(&gateway, &["audit", "--chain"])
            .await
            .stdout
            .contains("3 payments and payouts are on their chains. 1 could not")
    );

    let twice = with_network(config, "base2", &chains[1].1);
    Daemon::new(Program::Node, twice)
        .refusal()
        .await
        .assert_failed_with(&["payments.base2.network", "payments.base"]);
}
