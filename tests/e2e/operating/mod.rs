//! What an operator does with a daemon: certificates, metrics, reloads, backups and restarts.

mod acme;
mod books;
mod metrics;
mod running;
mod tls;

use std::process::Command;

use serde_json::json;
use tollmesh_tests::*;

/// One of a daemon's commands, on its config and its data folder.
fn command(program: &str, daemon: &Daemon, words: &[&str]) -> Command {
    let mut command = Command::new(binary(program));
    command.args(words).arg("--data-dir").arg(daemon.data_dir()).current_dir(daemon.folder());
    if matches!(words[0], "check" | "restore") {
        command.arg("--config").arg(daemon.config_file());
    }
    command
}

/// The standard output of one of `tollmesh-node`'s commands, which must succeed.
async fn output(daemon: &Daemon, words: &[&str]) -> String {
    let ended = run(&mut command("tollmesh-node", daemon, words)).await;
    assert!(ended.status.success(), "{ended:?}");
    ended.stdout
}

/// An `Authorization` value for a new balance.
async fn buy_balance(gateway: &Client, usd: u32) -> String {
    let bought = gateway.post(&format!("/balance?usd={usd}"), "").buy().await.assert_status(200).json();
    format!("Bearer {}", bought["key"].as_str().unwrap())
}

/// Sends SIGHUP, and waits for the outcome.
async fn reload(daemon: &mut Daemon) {
    let outcomes = |daemon: &Daemon| daemon.log().matches("the config was ").count();
    let before = outcomes(daemon);
    daemon.signal("HUP");
    eventually("the reload is logged", async || outcomes(daemon) > before).await;
}
