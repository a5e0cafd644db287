//! What `tollmesh mcp` spent under release 1 still counts against its budget.

use serde::Deserialize;
use serde_json::{Value, json};
use tempfile::TempDir;
use tollmesh_tests::{World, binary, node_script, run};

use super::store::{read_manifest, unpack, without_new_fields};

#[derive(Deserialize)]
struct Manifest {
    /// It leaves room for one more request.
    budget_usd: String,
    /// The result of the `spending` tool.
    spending: Value,
}

#[tokio::test]
async fn an_agent_has_only_what_release_1_left_of_its_budget() {
    let Manifest { budget_usd, spending } = read_manifest("spending/mcp");
    let (world, folder) = (World::start().await, TempDir::new().unwrap());
    unpack("spending/mcp", folder.path());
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
