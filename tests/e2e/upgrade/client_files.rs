//! What a client spent still counts against its budget, and it still has the key of the balance that it bought.

use std::process::Command;

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_tests::{Port, Upstream, World, binary, node_script, run};

use super::store::{read_manifest, unpack, without_new_fields};

#[derive(Deserialize)]
struct Manifest {
    /// It leaves room for one more request.
    budget_usd: String,
    /// The result of the `spending` tool.
    spending: Value,
}

on_each_store!(
    { format_1: "format-1/spending/mcp", format_2: "format-2/spending/mcp" },
    [an_agent_has_only_what_was_left_of_its_budget]
);

async fn an_agent_has_only_what_was_left_of_its_budget(store: &str) {
    let Manifest { budget_usd, spending } = read_manifest(store);
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    unpack(store, folder.path());
    let fetch = |path| json!(["fetch", {"url": world.upstream.url(path)}]);
    let mut client = node_script("tests/clients/mcp.js");
    client.arg(json!([["spending", {}], fetch("/last"), fetch("/too-many")]).to_string());
    client.arg(binary("tollmesh")).args(["mcp", "--gateway", world.gateway.url(), "--budget", &budget_usd]);
    client.args(["--key-file", "wallet.key", "--spending-file", "spending.json"]).current_dir(&folder);
    let results = run(&mut client).await.json()["results"].take();

    let report: Value = results[0]["texts"][0].as_str().unwrap().parse().unwrap();
    assert_eq!(without_new_fields(&report, &spending), spending);
    assert_eq!([&results[1]["isError"], &results[2]["isError"]], [false, true], "{results}");
    assert!(results[2]["texts"][0].as_str().unwrap().contains("--budget"), "{results}");
    world.assert_calls_and_charges(1, 1);
}

#[tokio::test]
async fn the_local_proxy_finds_the_key_of_its_balance() {
    #[derive(Deserialize)]
    struct Manifest {
        gateway_port: u16,
        key: String,
    }
    let (store, folder) = ("format-2/balance/proxy", TempDir::new().unwrap());
    let Manifest { gateway_port, key } = read_manifest(store);
    unpack(store, folder.path());
    // It only shows what the gateway is asked.
    let mut gateway = Upstream::closed_on(Port::wait_for(gateway_port).await);
    gateway.open().await;
    let mut close = Command::new(binary("tollmesh"));
    close.args(["proxy", "--close", "--key-file", "wallet.key", "--gateway", &gateway.url("")]);
    let ended = run(close.env("XDG_CONFIG_HOME", folder.path()).current_dir(&folder)).await;

    let has_key = |name| gateway.last().header(name).is_some_and(|value| value.ends_with(&key));
    assert_eq!(gateway.calls_to("/balance"), 1, "{ended:?}");
    assert!(has_key("authorization") || has_key("x-tollmesh-key"), "{:?}", gateway.last());
}
