//! A live network never asks callers to pay an address whose money would be lost.

use tollmesh_tests::{Daemon, Facilitator, Program, repository};

#[tokio::test]
async fn the_example_configs_are_refused_on_a_live_network() {
    let facilitator = Facilitator::start().await;
    for (program, file) in [(Program::Node, "node.toml"), (Program::Coordinator, "coordinator.toml")] {
        let text = std::fs::read_to_string(repository().join("config").join(file)).unwrap();
        let live = text
            .replace("eip155:84532", "eip155:8453")
            .replace("\nsettle = \"sandbox\"", &format!("\nfacilitator_url = \"{}\"", facilitator.url()));
        let refusal = Daemon::new(program, live).refusal().await;
        refusal.assert_failed_with(&["tollmesh.toml:", "payments.evm.pay_to", "burn address"]);
    }
}
