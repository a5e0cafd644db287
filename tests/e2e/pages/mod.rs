//! The pages, in Chromium. A launch is costly, so each script in `tests/clients/pages` runs many named cases.

mod buyers;
mod dashboard;
mod programs;

use std::time::Duration;

use serde_json::{Value, json};
use tollmesh_tests::*;

const TOKEN: &str = "the-operators-own-token";
const MARKUP: &str = r#"<img/src=x/onerror=alert(1)>"\"#;
const SCRIPT_TIMEOUT: Duration = Duration::from_secs(900);

/// Sells the upstream as the target `weather`.
fn selling(config: Config, upstream: &Upstream) -> Config {
    let routes = json!([
        {"method": "GET", "path": "/today", "price": 0.01, "description": "Today's weather, for every capital"},
        {"method": "GET", "path": "/forecast/:city", "price": 0.05, "description": "Ten days, hour by hour"},
        {"method": "POST", "path": "/alerts", "price": 0.25, "description": "A warning before each storm"},
        {"method": "GET", "path": "/maps/:name", "price": 0.01, "description": MARKUP},
    ]);
    config.set("targets.weather.base_url", upstream.url("")).set_tables("targets.weather.routes", routes)
}

/// Runs a script's cases, which must all pass. Each time that it prints `restart`, `daemon` is restarted.
async fn run_cases(script: &str, input: Value, daemon: &mut Daemon) {
    let mut cases =
        Process::spawn(node_script(&format!("tests/clients/pages/{script}")).arg(input.to_string()));
    let mut restarts = 0;
    eventually_within(SCRIPT_TIMEOUT, "the cases end", async || {
        if cases.stdout().lines().filter(|line| *line == "restart").count() > restarts {
            restarts += 1;
            daemon.crash_and_restart().await;
            std::fs::write(daemon.folder().join("restarted"), daemon.process().id().to_string()).unwrap();
        }
        cases.has_ended()
    })
    .await;
    let ended = cases.finish().await;
    println!("{}", ended.stdout);
    assert!(ended.status.success(), "{}", ended.stderr);
}
